"""Symmetric int8 with a scale for each row. It reads torchao's `Int8Tensor`, without torchao."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.checks import check_tensor
from shmoe_kernels.formats.matrices import Format, Matrices, as_stack

ASYMMETRIC = "Int8Tensor weights with zero points"

_symmetric_at: dict[int, int] = {}  # each checked zero point's version, by its id while it lives


def _is_symmetric(zero_point: Tensor) -> bool:
    """Reading it waits for a GPU, so that is done once. A traced program checks as it runs."""
    if torch.compiler.is_compiling():
        torch._assert_async((zero_point == 0).all(), f"shmoe's kernels lack {ASYMMETRIC}")
        return True
    version = 0 if zero_point.is_inference() else zero_point._version
    if _symmetric_at.get(key := id(zero_point)) != version:
        if not zero_point.is_meta and zero_point.any():
            return False
        _symmetric_at[key] = version
        weakref.finalize(zero_point, _symmetric_at.pop, key, None)
    return True


def _obstacle(weights: Any) -> str | None:
    if weights.qdata.dim() not in (2, 3):
        return f"Int8Tensor weights of shape {list(weights.qdata.shape)}"
    rows, columns = (1, 1, *weights.scale.shape)[-2:]
    if columns != 1 or rows not in (1, weights.qdata.shape[-2]):
        return "Int8Tensor weights with scales for groups or columns"
    if weights.act_quant_scale is not None or weights.act_pre_scale is not None:
        return "Int8Tensor weights with fixed scales for the activations"
    if weights.zero_point is not None and not _is_symmetric(weights.zero_point):
        return ASYMMETRIC
    return None


class Int8(Format):
    """data: int8 [E, rows, columns]. scales: float32 [E, rows, 1]."""

    def __init__(self, name: str, may_round_tokens: bool) -> None:
        super().__init__(name)
        self.may_round_tokens = may_round_tokens

    def check(self, name: str, data: Tensor, scales: Tensor | None) -> None:
        check_tensor(name, data, data.shape, (torch.int8,), data.device)
        if scales is None:
            raise ValueError(f"{name} is int8, but has no scales")
        shape = *data.shape[:2], 1
        check_tensor(f"{name}'s scale", scales, shape, (torch.float32,), data.device)

    def dequantize(self, data: Tensor, scales: Any) -> Tensor:
        return data * scales

    def quantize(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        scales = matrix.float().abs().amax(1, keepdim=True) / 127
        return (matrix / scales).nan_to_num_(0).round().clamp(-127, 127).to(torch.int8), scales

    @staticmethod
    def unpack(weights: Any) -> Matrices | str | None:
        """torchao's tensor, or what keeps it from being in this format. None for another class."""
        if type(weights).__name__ != "Int8Tensor":
            return None
        if obstacle := _obstacle(weights):
            return obstacle
        data, scales = as_stack(weights.qdata), weights.scale.float()
        if scales.shape != (shape := (*data.shape[:2], 1)):
            scales = scales.expand(shape)
        return Matrices(data, INT8 if weights.act_quant_kwargs is None else DYNAMIC_INT8, scales)


INT8 = Int8("int8", may_round_tokens=False)
DYNAMIC_INT8 = Int8("dynamic int8", may_round_tokens=True)
