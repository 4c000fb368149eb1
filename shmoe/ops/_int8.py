"""Reads torchao's `Int8Tensor` as its integers and scales, without importing torchao."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

ASYMMETRIC = "Int8Tensor weights with zero points"

_symmetric_at: dict[int, int] = {}  # each checked zero point's version, by its id while it lives


class Int8Weights(NamedTuple):
    values: Tensor  # int8
    scales: Tensor  # float32 [E, rows, 1], for the matrices as they lie
    dtype: torch.dtype  # that they stand for
    may_round_tokens: bool

    @property
    def mT(self) -> Int8Weights:
        return Int8Weights(self.values.mT, self.scales, self.dtype, self.may_round_tokens)


def is_quantised(weights: object) -> bool:
    """torchao's tensors all list their parts under that name."""
    return isinstance(weights, Int8Weights) or hasattr(weights, "tensor_data_names")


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


def unknown_format(w_in: Any, w_out: Any) -> str | None:
    """What the kernels lack, of two projections of which at least one `is_quantised`."""
    for weights in (w_in, w_out):
        if isinstance(weights, Int8Weights):
            continue
        if not is_quantised(weights):
            return "one projection quantised and the other not"
        if type(weights).__name__ != "Int8Tensor":
            return f"{type(weights).__name__} weights"
        if weights.qdata.dim() != 3:
            return f"Int8Tensor weights of shape {list(weights.qdata.shape)}"
        rows, columns = (1, 1, *weights.scale.shape)[-2:]
        if columns != 1 or rows not in (1, weights.qdata.shape[1]):
            return "Int8Tensor weights with scales for groups or columns"
        if weights.act_quant_scale is not None or weights.act_pre_scale is not None:
            return "Int8Tensor weights with fixed scales for the activations"
        if weights.zero_point is not None and not _is_symmetric(weights.zero_point):
            return ASYMMETRIC
    return None


def unpack(weights: Any) -> Int8Weights:
    """For a format that is known."""
    if isinstance(weights, Int8Weights):
        return weights
    values, scales = weights.qdata.contiguous(), weights.scale.float()
    if scales.shape != (shape := (*values.shape[:2], 1)):
        scales = scales.expand(shape)
    return Int8Weights(values, scales, weights.dtype, weights.act_quant_kwargs is not None)
