"""Codes of four or eight bits, with a scale for each group of them: MXFP4, int4 and FP8.

Each is laid out as its checkpoints are. data is uint8 [E, rows, bytes], with the even column in a
byte's low nibble. scales is [E, groups of rows, groups of columns], and a last group may be short.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.checks import FLOATS, check_tensor
from shmoe_kernels.formats.matrices import Format, Matrices, as_stack


def _nibbles(data: Tensor) -> Tensor:
    return torch.stack([data & 15, data >> 4], -1).flatten(-2)


def _bytes(nibbles: Tensor) -> Tensor:
    nibbles = nibbles.to(torch.uint8)
    return nibbles[..., ::2] | nibbles[..., 1::2] << 4


class Grouped(Format):
    """A value is its code's times its group's scale. Formats of one name are equal."""

    kind: str
    codes_a_byte: int
    scale_types: Sequence[torch.dtype] = FLOATS[:3]

    def __init__(self, group: tuple[int, int], may_round_tokens: bool = False) -> None:
        self.group, self.may_round_tokens = group, may_round_tokens
        self.name = f"{'dynamic ' if may_round_tokens else ''}{self.kind} {group[0]}x{group[1]}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouped) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def values(self, data: Tensor) -> Tensor:
        """Of the codes, in float32."""
        raise NotImplementedError

    def factors(self, scales: Tensor) -> Tensor:
        return scales.float()

    def scales_for(self, extremes: Tensor, dtype: torch.dtype) -> Tensor:
        """From each group's value of the largest size, for weights of that type."""
        raise NotImplementedError

    def nearest(self, values: Tensor) -> Tensor:
        """The data whose `values` are nearest to these."""
        raise NotImplementedError

    def shape(self, data: Tensor) -> Sequence[int]:
        return data.shape[0], data.shape[1], data.shape[2] * self.codes_a_byte

    def check_width(self, name: str, columns: int) -> None:
        if self.codes_a_byte > 1 and columns % (multiple := math.lcm(8, self.group[1] or 8)):
            raise ValueError(
                f"{name} has {columns} inputs, but {self.kind} needs a multiple of {multiple}"
            )

    def check(self, name: str, data: Tensor, scales: Tensor | None) -> None:
        check_tensor(name, data, data.shape, (torch.uint8,), data.device)
        if scales is None:
            raise ValueError(f"{name} is {self.kind}, but has no scales")
        experts, rows, columns = self.shape(data)
        self.check_width(name, columns)
        height, width = self.group_in(rows, columns)
        shape = experts, -(-rows // height), -(-columns // width)
        check_tensor(f"{name}'s scale", scales, shape, self.scale_types, data.device)

    def _for_each_value(self, scales: Tensor, rows: int, columns: int) -> Tensor:
        height, width = self.group_in(rows, columns)
        factors = self.factors(scales).repeat_interleave(height, -2)[..., :rows, :]
        return factors.repeat_interleave(width, -1)[..., :columns]

    def dequantize(self, data: Tensor, scales: Any) -> Tensor:
        values = self.values(data)
        return values * self._for_each_value(scales, *values.shape[-2:])

    def quantize(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        (rows, columns), (height, width) = matrix.shape, self.group_in(*matrix.shape)
        padded = F.pad(matrix.float(), (0, -columns % width, 0, -rows % height))
        groups = padded.view(-1, height, padded.shape[1] // width, width)
        low, high = groups.amin((1, 3)), groups.amax((1, 3))
        scales = self.scales_for(torch.where(high > -low, high, low), matrix.dtype)
        values = matrix / self._for_each_value(scales, rows, columns)
        return self.nearest(values.nan_to_num_(0)), scales


class MXFP4(Grouped):
    """E2M1 codes. A scale is a byte s for 2^(s - 127), or 255 for NaN, as in the OCP's standard."""

    kind, codes_a_byte, scale_types = "mxfp4", 2, (torch.uint8,)

    def values(self, data: Tensor) -> Tensor:
        codes = _nibbles(data)
        size = (codes & 7).float()
        size = (size + (size - 4).relu()) / 2 + (size == 7)  # 0, 0.5, 1, 1.5, 2, 3, 4, 6
        return torch.where(codes > 7, -size, size)

    def factors(self, scales: Tensor) -> Tensor:
        bits = (scales.int() << 23).clamp(min=1 << 22)
        return bits.view(torch.float32).masked_fill(scales == 255, math.nan)

    def scales_for(self, extremes: Tensor, dtype: torch.dtype) -> Tensor:
        exponents = extremes.abs().view(torch.int32) >> 23
        return (exponents - 2).clamp(min=0).to(torch.uint8)

    def nearest(self, values: Tensor) -> Tensor:
        size = values.abs()  # a tie goes to the even code
        codes = (2 * size).round().clamp(max=4) + (size.round().clamp(2, 4) - 2) + (size > 5)
        return _bytes(codes + 8 * values.signbit())

    @staticmethod
    def unpack(weights: Any) -> Matrices | str | None:
        if type(weights).__name__ != "MXTensor":
            return None
        if weights.qdata.dtype != torch.uint8 or weights.block_size != 32:
            return f"MXTensor weights of {weights.elem_dtype} in groups of {weights.block_size}"
        if weights.is_swizzled_scales or not weights.qdata.is_contiguous():
            return "MXTensor weights that are swizzled or transposed"
        data = as_stack(weights.qdata)
        scales = weights.scale.view(torch.uint8).view(*data.shape[:-1], -1)
        return Matrices(data, MXFP4((1, 32)), scales)


class Int4(Grouped):
    """A code is its value plus 8, as in compressed-tensors' packed words."""

    kind, codes_a_byte = "int4", 2

    def values(self, data: Tensor) -> Tensor:
        return _nibbles(data).float() - 8

    def scales_for(self, extremes: Tensor, dtype: torch.dtype) -> Tensor:
        """The extreme becomes -8, so that all 16 codes are of use."""
        return (extremes / -8).to(dtype if dtype in self.scale_types else torch.float32)

    def nearest(self, values: Tensor) -> Tensor:
        return _bytes(values.round().clamp(-8, 7) + 8)


class FP8(Grouped):
    """E4M3 codes, which have NaN and no infinity."""

    kind, codes_a_byte = "fp8", 1
    LARGEST = 448

    def values(self, data: Tensor) -> Tensor:
        return data.view(torch.float8_e4m3fn).float()

    def scales_for(self, extremes: Tensor, dtype: torch.dtype) -> Tensor:
        return extremes.abs() / self.LARGEST

    def nearest(self, values: Tensor) -> Tensor:
        return values.clamp(-self.LARGEST, self.LARGEST).to(torch.float8_e4m3fn).view(torch.uint8)

    @staticmethod
    def unpack(weights: Any) -> Matrices | str | None:
        """Tokens that torchao would round to FP8 stay as they are."""
        if type(weights).__name__ != "Float8Tensor":
            return None
        data, scales = as_stack(weights.qdata), weights.scale
        if data.dtype != torch.float8_e4m3fn or data.dim() != 3:
            return f"Float8Tensor weights of {data.dtype} and shape {list(data.shape)}"
        counts = (1, 1, *scales.shape)[-2:]
        height = 0 if counts[0] == 1 else data.shape[1] // counts[0]
        width = 0 if counts[1] == 1 else data.shape[2] // counts[1]
        scales = scales.expand(data.shape[0], *counts)
        return Matrices(data.view(torch.uint8), FP8((height, width)), scales)
