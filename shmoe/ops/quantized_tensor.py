"""Quantised weights as a tensor, so that a module can hold them in place of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_map_only

from shmoe.ops import projection
from shmoe_kernels.formats import FP8, Matrices, named

aten = torch.ops.aten


class QuantizedTensor(Tensor):
    """What `shmoe.quantize` gives: one matrix or a stack of them, held as `codes` and `scales`.

    It has the shape and the type of the weights that it stands for, and no gradient. It can be
    moved, copied, saved, transposed, stacked and indexed by expert, and `F.linear` takes it on
    shmoe's kernels. Any other of torch's operations computes with `dequantize()`.
    """

    __module__ = "shmoe"  # which saved tensors name

    codes: Tensor  # [E, rows, ...], with E = 1 for one matrix
    scales: Tensor

    @staticmethod
    def __new__(
        cls: Any, codes: Tensor, scales: Tensor, layout: tuple[str, bool, int], dtype: torch.dtype
    ) -> QuantizedTensor:
        """`layout` is the format's name, whether the codes lie transposed, and the dimensions."""
        name, transposed, dims = layout
        shape = Matrices(codes, named(name), transposed=transposed).shape[-dims:]
        return Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=codes.device)

    def __init__(
        self, codes: Tensor, scales: Tensor, layout: tuple[str, bool, int], dtype: torch.dtype
    ) -> None:
        self.codes, self.scales = codes, scales
        self.format, self.transposed = named(layout[0]), layout[1]

    def matrices(self) -> Matrices:
        return Matrices(self.codes, self.format, self.scales, None, self.transposed)

    def dequantize(self, dtype: torch.dtype | None = None) -> Tensor:
        """What the kernels compute with, in its own type or in `dtype`."""
        matrices = self.matrices()
        each = [matrices.dequantize(e).to(dtype or self.dtype) for e in range(len(self.codes))]
        return torch.stack(each).view(self.shape)

    @property
    def nbytes(self) -> int:  # type: ignore[override]
        return self.codes.nbytes + self.scales.nbytes

    def __repr__(self) -> str:  # type: ignore[override]
        return f"QuantizedTensor({self.format.name}, {list(self.shape)}, dtype={self.dtype})"

    def _refuse_change(self, _: Any) -> Any:
        """torch's own operators swallow a TypeError, and Python then makes a new, plain tensor."""
        raise _unchangeable("an operator in place", self)

    __iadd__ = __isub__ = __imul__ = __itruediv__ = cast(Any, _refuse_change)
    __ifloordiv__ = __imod__ = __ipow__ = cast(Any, _refuse_change)

    @property
    def data(self) -> Tensor:
        return self.detach()

    @data.setter
    def data(self, other: Tensor) -> None:
        """torch's own would take the other's shape and type, and leave the codes as they were."""
        if not isinstance(other, QuantizedTensor):
            raise _unchangeable("assigning .data", self)
        cast(Any, Tensor.data).__set__(self, other)
        self.codes, self.scales = other.codes, other.scales
        self.format, self.transposed = other.format, other.transposed

    def _layout(self) -> tuple[str, bool, int]:
        return self.format.name, self.transposed, self.dim()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        flags = {"_is_param": True} if isinstance(self, torch.nn.Parameter) else None
        return QuantizedTensor, (self.codes, self.scales, self._layout(), self.dtype), flags

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        return ["codes", "scales"], (self._layout(), self.dtype)

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], context: Any, *_: Any) -> QuantizedTensor:
        return QuantizedTensor(inner["codes"], inner["scales"], *context)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is F.linear:
            return _linear(*args, **(kwargs or {}))
        if function is Tensor.__setitem__ and isinstance(args[0], cls):
            raise _unchangeable("assignment", args[0])
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **(kwargs or {}))

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function in _JOINS and (joined := _JOINS[function](*args, **kwargs)) is not None:
            return joined
        if function in _STAY_PACKED and isinstance(args[0], cls):
            result = _STAY_PACKED[function](*args, **kwargs)
            if result is not None:
                return return_and_correct_aliasing(function, args, kwargs, result)
        if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
            return result  # under `inference_mode`, such as `.to` and `.mT` come here whole
        for value, argument in zip(args, function._schema.arguments, strict=False):
            if isinstance(value, cls) and argument.alias_info and argument.alias_info.is_write:
                raise _unchangeable(function, value)
        args, kwargs = tree_map_only(cls, cls.dequantize, (args, kwargs))
        return function(*args, **kwargs)


def _unchangeable(change: Any, t: Tensor) -> TypeError:
    return TypeError(f"{change} cannot change {t!r}; quantise new weights instead")


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    is_packed = isinstance(weight, QuantizedTensor) and not isinstance(input, QuantizedTensor)
    if is_packed and input.dtype != torch.float64:
        return projection.linear(input, cast(QuantizedTensor, weight).matrices(), bias)
    with torch._C.DisableTorchFunctionSubclass():
        return F.linear(input, weight, bias)


def with_group_rows(t: QuantizedTensor, rows: int) -> QuantizedTensor:
    """The same FP8 values with a scale for each `rows` rows, which divide its own groups."""
    height, width = t.format.group
    if rows == height:
        return t
    scales = t.scales.repeat_interleave(height // rows, 1)[:, : -(-t.codes.shape[1] // rows)]
    layout = FP8((rows, width)).name, t.transposed, t.dim()
    return QuantizedTensor(t.codes, scales.contiguous(), layout, t.dtype)


def _are_alike(tensors: Sequence[Any]) -> bool:
    return all(
        isinstance(t, QuantizedTensor) and t._layout() == tensors[0]._layout() for t in tensors
    )


def _joined(tensors: Sequence[QuantizedTensor], inner_dim: int, dims: int) -> QuantizedTensor:
    codes = torch.cat([t.codes for t in tensors], inner_dim)
    scales, first = torch.cat([t.scales for t in tensors], inner_dim), tensors[0]
    return QuantizedTensor(codes, scales, (first.format.name, first.transposed, dims), first.dtype)


def _stack(tensors: Sequence[Any], dim: int = 0) -> QuantizedTensor | None:
    is_of_matrices = _are_alike(tensors) and tensors[0].dim() == 2
    return _joined(tensors, 0, 3) if is_of_matrices and dim % 3 == 0 else None


def _cat(tensors: Sequence[Any], dim: int = 0) -> QuantizedTensor | None:
    """Along the rows, as gates and ups are joined."""
    first = tensors[0]
    if not _are_alike(tensors) or first.transposed or dim % first.dim() != first.dim() - 2:
        return None
    if not first.format.group[0]:
        return None
    rows = math.gcd(first.format.group[0], *(t.shape[-2] for t in tensors[:-1]))
    return _joined([with_group_rows(t, rows) for t in tensors], 1, first.dim())


def _mapped(t: QuantizedTensor, change: Callable[[Tensor], Tensor]) -> QuantizedTensor:
    return QuantizedTensor(change(t.codes), change(t.scales), t._layout(), t.dtype)


def _to_copy(t: QuantizedTensor, **options: Any) -> QuantizedTensor | None:
    """Another float type changes only what it stands for."""
    dtype, device = options.get("dtype") or t.dtype, options.get("device")
    if not dtype.is_floating_point:
        return None
    return QuantizedTensor(t.codes.to(device), t.scales.to(device), t._layout(), dtype)


def _copy(t: QuantizedTensor, source: Tensor, non_blocking: bool = False) -> QuantizedTensor | None:
    if not isinstance(source, QuantizedTensor) or not t.format.is_stored_like(source.format):
        return None
    if (source.shape, source.transposed) != (t.shape, t.transposed):
        return None
    if torch.promote_types(source.scales.dtype, t.scales.dtype) != t.scales.dtype:
        raise TypeError(
            f"{t!r} has scales of {t.scales.dtype}, and would round {source.scales.dtype}"
        )
    t.codes.copy_(source.codes)
    t.scales.copy_(source.scales)
    return t


def _transpose(t: QuantizedTensor, first: int = 0, second: int = 1) -> QuantizedTensor | None:
    if {first % t.dim(), second % t.dim()} != {t.dim() - 2, t.dim() - 1}:
        return None
    return QuantizedTensor(t.codes, t.scales, (t.format.name, not t.transposed, t.dim()), t.dtype)


def _select(t: QuantizedTensor, dim: int, index: int) -> QuantizedTensor | None:
    if t.dim() != 3 or dim % 3:
        return None
    layout = t.format.name, t.transposed, 2
    return QuantizedTensor(t.codes[index][None], t.scales[index][None], layout, t.dtype)


def _slice(t: QuantizedTensor, dim: int = 0, *bounds: int | None) -> QuantizedTensor | None:
    if t.dim() != 3 or dim % 3:
        return None
    return _mapped(t, lambda inner: aten.slice.Tensor(inner, 0, *bounds))


# Each gives None where the result cannot stay packed.
_JOINS: dict[Any, Any] = {aten.stack.default: _stack, aten.cat.default: _cat}
_STAY_PACKED: dict[Any, Callable[..., QuantizedTensor | None]] = {
    aten.detach.default: lambda t: _mapped(t, Tensor.detach),
    aten.alias.default: lambda t: _mapped(t, Tensor.detach),
    aten.clone.default: lambda t, **_: _mapped(t, Tensor.clone),
    aten.empty_like.default: lambda t, device=None, **_: _mapped(
        t, lambda inner: torch.empty_like(inner, device=device)
    ),
    aten._to_copy.default: _to_copy,
    aten.copy_.default: _copy,
    aten.t.default: _transpose,
    aten.transpose.int: _transpose,
    aten.select.int: _select,
    aten.slice.Tensor: _slice,
}

torch.serialization.add_safe_globals([QuantizedTensor])
