"""Argument checks. Every op runs them itself, so that no bad pointer reaches a kernel."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)


def check_choice(name: str, value: object, allowed: Collection[str]) -> None:
    if value not in allowed:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, allowed))}")


def check_size(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{name} is {value!r}, but must be a whole number from {least} up")


def check_types(**tensors: object) -> None:
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{name} is a {type(tensor).__name__}, but must be a tensor")


def check_rank(name: str, tensor: Tensor, dims: Sequence[str]) -> None:
    if tensor.dim() != len(dims):
        raise ValueError(f"{name} has shape {list(tensor.shape)}, but must be [{', '.join(dims)}]")


def check_dense(name: str, tensor: Tensor) -> None:
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} has layout {tensor.layout}, but must be dense")


def check_tensor(
    name: str,
    tensor: Tensor | None,
    shape: Sequence[int],
    dtypes: Sequence[torch.dtype],
    device: torch.device,
) -> None:
    if tensor is None:
        return
    if tensor.shape != tuple(shape):
        raise ValueError(f"{name} has shape {list(tensor.shape)}, but must have {list(shape)}")
    if tensor.dtype not in dtypes:
        raise TypeError(
            f"{name} has type {tensor.dtype}, but needs {' or '.join(map(str, dtypes))}"
        )
    if tensor.device != device:
        raise ValueError(f"{name} is on {tensor.device}, but the other tensors are on {device}")
    check_dense(name, tensor)


def floats_beside(tensor: Tensor) -> Sequence[torch.dtype]:
    """The types that may mix with its own. float64 mixes with no other."""
    return FLOATS[3:] if tensor.dtype == torch.float64 else FLOATS[:3]
