"""Rounds weights into a format that the kernels read where it lies."""

from __future__ import annotations

from typing import Literal, get_args

import torch
from torch import Tensor

from shmoe.ops.quantized_tensor import QuantizedTensor
from shmoe_kernels.checks import FLOATS, check_choice, check_size, check_tensor, check_types
from shmoe_kernels.formats import DYNAMIC_INT8, FP8, INT8, MXFP4, Format, Int4

FormatName = Literal["mxfp4", "int4", "fp8", "int8"]
Activations = Literal["int8"] | None
PIECE = 2**20  # about so many values are rounded at a time, which bounds the memory on the way


def format_for(name: FormatName, group_size: int | None, activations: Activations) -> Format:
    check_choice("format", name, get_args(FormatName))
    if rounds := activations is not None:
        check_choice("activations", activations, ("int8",))
    if group_size is not None:
        check_size("group_size", group_size)
    if name == "int4":
        return Int4((1, group_size or 32), rounds)
    if name == "fp8":
        if rounds:
            raise ValueError("activations='int8' needs integer weights: mxfp4, int4 or int8")
        return FP8((group_size, group_size) if group_size else (1, 0))
    if group_size is not None and (name, group_size) != ("mxfp4", 32):
        raise ValueError(f"group_size is {group_size}, but only int4 and fp8 have a choice of it")
    if name == "mxfp4":
        return MXFP4((1, 32), rounds)
    return DYNAMIC_INT8 if rounds else INT8


def check_weights(name: str, weights: Tensor, format: Format) -> None:
    check_types(**{name: weights})
    if isinstance(weights, QuantizedTensor):
        if weights.transposed or not format.is_stored_like(weights.format):
            raise TypeError(f"{name} is {weights.format.name} already, and not {format.name}")
        return
    if hasattr(weights, "__tensor_flatten__"):
        raise TypeError(f"{name} is a {type(weights).__name__}, but must be a plain float tensor")
    if weights.dim() not in (2, 3) or 0 in weights.shape:
        shapes = "[outputs, inputs] or [E, outputs, inputs]"
        raise ValueError(f"{name} has shape {list(weights.shape)}, but must be {shapes}")
    check_tensor(name, weights, weights.shape, FLOATS, weights.device)
    format.check_width(name, weights.shape[-1])
    if not weights.is_meta and not torch.stack(weights.detach().aminmax()).float().isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity, which cannot be quantised")


def in_format(weights: Tensor, format: Format) -> QuantizedTensor:
    """For weights that have passed `check_weights`."""
    layout = format.name, False, weights.dim()
    if isinstance(weights, QuantizedTensor):  # only the rounding of tokens can differ
        return QuantizedTensor(weights.codes, weights.scales, layout, weights.dtype)
    stack = weights.detach() if weights.dim() == 3 else weights.detach()[None]
    experts, rows, columns = stack.shape
    height = format.group_in(rows, columns)[0]
    step = max(1, PIECE // (height * columns)) * height
    pieces = [format.quantize(piece) for matrix in stack for piece in matrix.split(step)]
    codes, scales = (torch.cat(each) for each in zip(*pieces, strict=True))
    codes, scales = (t.unflatten(0, (experts, -1)).contiguous() for t in (codes, scales))
    return QuantizedTensor(codes, scales, layout, weights.dtype)


def quantize(
    weight: Tensor,
    format: FormatName,
    *,
    group_size: int | None = None,
    activations: Activations = None,
) -> QuantizedTensor:
    """Rounds [E, outputs, inputs] or [outputs, inputs] to the nearest values of a format.

    format: "mxfp4" has a scale for each 32 inputs, and "int4" for each `group_size`, 32 by default.
        "int8" has one for each output, as has "fp8" unless `group_size` gives the side of a block.
    activations: "int8" lets a bfloat16 call on the CPU round its tokens too, which is faster and
        less exact.
    """
    chosen = format_for(format, group_size, activations)
    check_weights("weight", weight, chosen)
    return in_format(weight, chosen)
