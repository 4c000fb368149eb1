"""Argument checks. Every op runs them itself, so that no bad pointer reaches a kernel."""

from __future__ import annotations

import typing
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

FLOATS = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
MOST_REMEMBERED = 1024
# For an op's signature. torch 2.6 infers a schema only from these spellings.
Flags = typing.List[bool]  # noqa: UP006
Tensors = typing.List[Tensor]  # noqa: UP006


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
    if tensor.layout != torch.strided:
        raise TypeError(f"{name} has layout {tensor.layout}, but must be dense")


def kinds_of(tensors: Sequence[Tensor | None]) -> list[tuple[Any, ...] | None]:
    return [None if t is None else (t.shape, t.dtype, t.device, t.layout) for t in tensors]


def remembering(check: Callable[..., None]) -> Callable[..., None]:
    """`check(*tensors, *settings)`, skipped for a call like one that has passed. For real tensors,
    and a check that reads none of their values."""
    passed: set[tuple[Any, ...]] = set()

    def check_once(tensors: Sequence[Tensor | None], *settings: Any) -> None:
        if (key := (*kinds_of(tensors), *settings)) not in passed:
            check(*tensors, *settings)
            if len(passed) >= MOST_REMEMBERED:
                passed.clear()
            passed.add(key)

    return check_once


def contiguous(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def refuse_forward_mode(*tensors: Tensor) -> None:
    """A custom op would drop a tangent silently, and the derivative would come out as 0."""
    if forward_ad._current_level >= 0 and any(
        forward_ad.unpack_dual(t).tangent is not None for t in tensors
    ):
        raise NotImplementedError("shmoe's kernels have no forward-mode derivative; use backward()")


def refuse_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError("shmoe's kernels have no second derivative (double backward)")
