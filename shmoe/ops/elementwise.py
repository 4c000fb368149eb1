"""The shape that an elementwise op's arguments broadcast to."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor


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
