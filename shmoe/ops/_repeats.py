"""The layer's passes on a GPU, where the host's time is the call's. One that is like an earlier one
skips its checks, the choice of a backend and the search for its plan."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import MOST_REMEMBERED, kinds_of
from shmoe_kernels import Needs, Options
from shmoe_kernels.interface import CompileError

Key = tuple[Any, ...] | None
Call = Callable[..., Any]
known: dict[Key, Call] = {}


def keep(calls: dict[Key, Call], key: Key, call: Call) -> None:
    if len(calls) >= MOST_REMEMBERED:
        calls.clear()
    calls[key] = call


def key_of(tensors: Sequence[Any], *settings: Any) -> Key:
    """All that the checks depend on, or None on the CPU."""
    return None if tensors[0].is_cpu else (*kinds_of(tensors), *settings)


def run(call: Call, tensors: Sequence[Tensor | None]) -> list[Any] | None:
    """The pass's results, or None if it must take the whole path."""
    try:
        return call([None if t is None else t.contiguous() for t in tensors])
    except CompileError:  # another alignment or precision needs other kernels
        return None


def note(
    key: Key, backend: str, w_in: Tensor, scaled: bool, options: Options, needs: Needs | None = None
) -> None:
    """For a pass that has just been checked and run."""
    if key is not None and backends.resolve(backend, w_in.device, w_in.dtype) == "triton":
        from shmoe_kernels.triton import moe

        keep(known, key, moe.repeated(scaled, options, needs))
