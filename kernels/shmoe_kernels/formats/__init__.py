"""The formats of the experts' weights, and the way from a caller's tensors to `Matrices`."""

from __future__ import annotations

from typing import Any

from shmoe_kernels.checks import FLOATS
from shmoe_kernels.formats.grouped import FP8, MXFP4, Grouped, Int4
from shmoe_kernels.formats.int8 import DYNAMIC_INT8, INT8, Int8
from shmoe_kernels.formats.matrices import FLOAT, FORMATS, Adapter, Float, Format, Matrices
from shmoe_kernels.formats.names import named

__all__ = [
    "DYNAMIC_INT8",
    "FLOAT",
    "FORMATS",
    "FP8",
    "INT8",
    "MXFP4",
    "Adapter",
    "Float",
    "Format",
    "Grouped",
    "Int4",
    "Int8",
    "Matrices",
    "named",
]


def is_torchao(weights: Any) -> bool:
    return hasattr(weights, "tensor_data_names")


def read_one(weights: Any) -> Matrices | str:
    if isinstance(weights, Matrices):
        return weights
    if hasattr(weights, "matrices"):  # shmoe's own quantised tensor
        return weights.matrices()
    if is_torchao(weights):
        for format in (Int8, MXFP4, FP8):
            if (found := format.unpack(weights)) is not None:
                return found
        return f"{type(weights).__name__} weights"
    if weights.dtype not in FLOATS:
        return f"{weights.dtype} weights"
    if not weights.is_contiguous() and weights.dim() == 3 and weights.mT.is_contiguous():
        return Matrices(weights.mT, FLOAT, transposed=True)
    return Matrices(weights, FLOAT)


def read(first: Any, second: Any) -> tuple[Matrices, Matrices] | str:
    """Both projections as they lie in memory, or what they have that the kernels lack."""
    w_in, w_out = read_one(first), read_one(second)
    if isinstance(w_in, str):
        return w_in
    if isinstance(w_out, str):
        return w_out
    if w_in.format.is_quantized != w_out.format.is_quantized:
        return "one projection quantised and the other not"
    if not w_in.format.is_stored_like(w_out.format):
        return f"one projection in {w_in.format.name} and the other in {w_out.format.name}"
    return w_in, w_out
