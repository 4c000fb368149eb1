"""Brings an elementwise op's arguments to one flat shape, with as few copies as can be."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def memory_order(params: Iterable[Tensor], shape: torch.Size) -> list[int] | None:
    """The dimensions as the parameters lie in memory, outermost first, or None if they are so.

    Flattened in this order, transposed tensors are not copied.
    """
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return None
    whole = next((t for t in params if t.shape == shape), None)
    if whole is None or whole.is_contiguous() or 0 in whole.stride():
        return None
    order = sorted(range(len(shape)), key=whole.stride().__getitem__, reverse=True)
    return None if order == sorted(order) else order


def _listed(named: dict[str, Tensor]) -> str:
    return ", ".join(f"{name} {list(t.shape)}" for name, t in named.items())


def broadcast_shape(named: dict[str, Tensor]) -> torch.Size:
    first, *others = (t.shape for t in named.values())
    if all(shape == first for shape in others):
        return first
    try:
        return torch.broadcast_tensors(*named.values())[0].shape
    except RuntimeError:
        raise ValueError(f"these shapes do not broadcast: {_listed(named)}") from None


def warn_of_pairing(named: dict[str, Tensor], shape: torch.Size) -> None:
    """A result larger than every argument pairs each element of one with each of another."""
    if torch.compiler.is_compiling() or any(t.shape == shape for t in named.values()):
        return
    if shape.numel() > max(t.numel() for t in named.values()):
        warnings.warn(
            f"these shapes broadcast to {list(shape)}, which scores every pair of elements: "
            f"{_listed(named)}. Give them one shape, or expand one if that is meant",
            stacklevel=4,
        )


def flatten(
    shape: torch.Size,
    order: list[int] | None,
    tensor: Tensor | None,
    dtype: torch.dtype | None = None,
) -> Any:
    """It skips each step that would change nothing, as any costs microseconds."""
    if tensor is None:
        return None
    if dtype is not None and tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    if tensor.shape != shape:
        tensor = tensor.expand(shape)
    tensor = tensor if order is None else tensor.permute(order)
    return tensor if tensor.dim() == 1 else tensor.reshape(-1)
