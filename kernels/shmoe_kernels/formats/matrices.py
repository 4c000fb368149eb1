"""One projection of all the experts as a value, and what a format of weights must say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from shmoe_kernels.checks import FLOATS, check_rank, check_tensor, floats_beside

FORMATS: dict[str, Format] = {}  # by name: see `names.named`


class Format:
    """How weights are stored. Its methods see each matrix as it lies: rows by columns."""

    is_quantized = True  # so it has no gradient, and serves tokens of any type
    may_round_tokens = False  # to int8, for integer dot products
    group = (1, 0)  # the rows and the columns that share a scale, or 0 for all of them

    def __init__(self, name: str) -> None:
        self.name = name
        FORMATS[name] = self

    def shape(self, data: Tensor) -> Sequence[int]:
        """[E, rows, columns] of the values that `data` holds."""
        return data.shape

    def group_in(self, rows: int, columns: int) -> tuple[int, int]:
        """`group`, in a matrix of that size."""
        return self.group[0] or rows, self.group[1] or columns

    def is_stored_like(self, other: Format) -> bool:
        """An expert's two projections must be."""
        return self is other or (type(self) is type(other) and self.group == other.group)

    def check_width(self, name: str, columns: int) -> None:
        """Raises unless a matrix can have so many."""

    def check(self, name: str, data: Tensor, scales: Tensor | None) -> None:
        """Raises unless their types and the scales' shape are the format's."""
        raise NotImplementedError

    def dequantize(self, data: Tensor, scales: Tensor | None) -> Tensor:
        """What the kernels compute with, for one expert or for all."""
        raise NotImplementedError

    def quantize(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The data and the scales of one finite matrix, rounded to nearest."""
        raise NotImplementedError


class Float(Format):
    is_quantized = False

    def check(self, name: str, data: Tensor, scales: Tensor | None) -> None:
        check_tensor(name, data, data.shape, FLOATS, data.device)
        if scales is not None:
            raise ValueError(f"{name} holds floats, which take no scales")

    def dequantize(self, data: Tensor, scales: Tensor | None) -> Tensor:
        return data


FLOAT = Float("float")


def as_stack(data: Tensor) -> Tensor:
    """One matrix counts as one expert's."""
    return data[None] if data.dim() == 2 else data


class Adapter(NamedTuple):
    """Adds scaling * b' a to each expert's matrix. The factors have any float type and strides."""

    a: Tensor  # [E, rank, inputs]
    b: Tensor  # [E, rank, outputs]
    scaling: float

    def check(self, name: str, shape: Sequence[int], x: Tensor) -> None:
        """For matrices of that shape. It names b's sizes as callers give them."""
        experts, outputs, inputs = shape
        check_rank(f"a of {name}", self.a, ("E", "r", "inputs"))
        if (rank := self.a.shape[1]) == 0:
            raise ValueError(f"{name} has rank 0, but must have at least 1")
        types = floats_beside(x)
        check_tensor(f"a of {name}", self.a, (experts, rank, inputs), types, x.device)
        check_tensor(f"b of {name}", self.b.mT, (experts, outputs, rank), types, x.device)


@dataclass(slots=True, eq=False)
class Matrices:
    """Each expert's matrix [outputs, inputs], with its bias and its adapter."""

    data: Tensor
    format: Format
    scales: Tensor | None = None
    bias: Tensor | None = None  # [E, outputs], in any float type
    transposed: bool = False  # whether each matrix is stored as [inputs, outputs]
    adapter: Adapter | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        experts, rows, columns = self.format.shape(self.data)
        return (experts, columns, rows) if self.transposed else (experts, rows, columns)

    @property
    def mT(self) -> Matrices:
        """The same data, read the other way. The bias and the adapter are taken to fit that."""
        transposed = not self.transposed
        return Matrices(self.data, self.format, self.scales, self.bias, transposed, self.adapter)

    def dequantize(self, expert: int | None = None) -> Tensor:
        """[E, outputs, inputs], or one expert's matrix, without the adapter."""
        data, scales = self.data, self.scales
        if expert is not None:
            data, scales = data[expert], None if scales is None else scales[expert]
        values = self.format.dequantize(data, scales)
        return values.transpose(-2, -1) if self.transposed else values

    def check(self, name: str, dims: Sequence[str], device: torch.device) -> None:
        """`dims` name the three sizes, for the error."""
        check_rank(name, self.data, dims)
        check_tensor(name, self.data, self.data.shape, (self.data.dtype,), device)
        self.format.check(name, self.data, self.scales)
        if 0 in self.shape:
            raise ValueError(f"{name} has shape {list(self.shape)}, but no size may be 0")
        bias = f"{name.removesuffix('_proj')}_bias"
        check_tensor(bias, self.bias, self.shape[:2], floats_beside(self.data), device)
