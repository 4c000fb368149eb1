"""The one way to a backend's kernel.

Checking and describing a call can take longer than running it. So both are done once for each kind
of call, and its kernel is looked up from then on.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from torch import Tensor

from shmoe.ops import backends
from shmoe_kernels.checks import check_dense
from shmoe_kernels.interface import Backend, CompileError, Kernel

MOST_KERNELS = 1024  # each token count has its own

_kernels: dict[tuple[Any, ...], Kernel] = {}


def _check_storage(name: str, tensor: Tensor) -> None:
    check_dense(name, tensor)
    span = tensor.numel()
    if not tensor.is_contiguous():
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        span = 1 + sum((size - 1) * stride for size, stride in steps)
    needed = (tensor.storage_offset() + span) * tensor.itemsize
    held = tensor.untyped_storage().nbytes()
    if held < needed and tensor.numel():
        raise RuntimeError(
            f"{name} needs {needed:,} bytes of storage, but has {held:,}. It was freed or cut, as "
            "FSDP frees a module's weights outside that module's own forward and backward passes"
        )


def readable(
    names: Sequence[str], tensors: Sequence[Any], any_strides: Collection[str] = ()
) -> Sequence[Any]:
    """The tensors, contiguous but for those that `any_strides` names. A storage can be freed or cut
    at any time, and a kernel would read past its end."""
    for name, t in zip(names, tensors, strict=False):
        if t is not None:
            _check_storage(name, t)
    pairs = zip_longest(names[: len(tensors)], tensors)
    return [t if t is None or name in any_strides else t.contiguous() for name, t in pairs]


@dataclass(frozen=True, eq=False)
class Operation:
    """Both its functions take a call's tensors and its settings, and read no value."""

    names: Sequence[str]  # of the tensors
    check: Callable[..., None]
    prepare: Callable[..., Kernel]  # takes a `Backend` first
    any_strides: Collection[str] = ()

    def _prepared(self, tensors: Sequence[Any], settings: Any, backend: str) -> Kernel:
        def prepare(kernels: Backend) -> Kernel:
            return self.prepare(kernels, tensors, settings)

        self.check(tensors, settings)
        return backends.prepared(backend, tensors[0].device, tensors[0].dtype, prepare)

    def run(self, tensors: Sequence[Any], settings: Any, backend: str) -> Sequence[Any]:
        kinds, are_readable = [self, settings, backend], True
        for t in tensors:
            if t is None:
                kinds.append(None)
                continue
            kinds += t.shape, t.dtype, t.is_cpu or t.device
            if (
                not t.is_contiguous()
                or t.storage_offset()
                or t.untyped_storage().nbytes() < t.nbytes
            ):
                are_readable = False
        if (kernel := _kernels.get(key := tuple(kinds))) is None:
            kernel = self._prepared(tensors, settings, backend)
            if len(_kernels) >= MOST_KERNELS:
                _kernels.clear()
            _kernels[key] = kernel
        if not are_readable:
            tensors = readable(self.names, tensors, self.any_strides)
        try:
            return kernel(tensors)
        except CompileError as error:
            backends.give_up(backend, tensors[0].device, error)
        _kernels.clear()
        return self.run(tensors, settings, backend)
