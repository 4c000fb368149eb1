"""Adds a loss to whatever backward pass goes through a tensor, scaled as that pass's own loss is.

A layer sees only its output's gradient, which does not tell what the loss was multiplied by. So
that factor is kept here. It is the process's, since a GPU's backward pass has a thread of its own.
"""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

_factors: list[float] = []  # of the open blocks
_scalers: weakref.WeakSet[Callable[[Tensor], Tensor]] = weakref.WeakSet()  # of the running pass
# A CUDA graph would keep the factor that it was captured with. torch 2.6 has no such tag.
_OPTIONS: Any = (
    {"tags": torch.Tag.cudagraph_unsafe} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)


@contextlib.contextmanager
def scale_router_losses(factor: float) -> Iterator[None]:
    """In the block's backward passes, multiplies the losses that layers add by themselves.

    Give it what the loss is multiplied by, such as 1 / n when accumulating over n micro-batches.
    Blocks nest. The scale of a `GradScaler` is applied anyway.
    """
    if not math.isfinite(factor):
        raise ValueError(f"factor is {factor}, but must be finite")
    _factors.append(own := float(factor))
    try:
        yield
    finally:
        _factors.remove(own)


def scale_this_pass(scale: Callable[[Tensor], Tensor]) -> None:
    """From within a backward pass. The pass holds the one reference, so even an error ends it."""
    own = partial(scale)
    _scalers.add(own)
    torch.autograd.Variable._execution_engine.queue_callback(lambda: _scalers.discard(own))


def _loss_scale(dy: Tensor, dtype: torch.dtype) -> Tensor:
    factor = dy.new_full((), math.prod(_factors), dtype=dtype)
    scale = next(iter(_scalers), None)
    return factor if scale is None else scale(factor)


# Compiled code must look when it runs, and dy keeps that in the backward pass.
_loss_scale_when_run = torch.library.custom_op(
    "shmoe::loss_scale", _loss_scale, mutates_args=(), **_OPTIONS
)
_loss_scale_when_run.register_fake(lambda dy, dtype: dy.new_empty((), dtype=dtype))


class _WithLoss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, loss: Tensor) -> Tensor:
        ctx.dtype = loss.dtype
        return y.detach()  # y itself would come back as a view, which must not change in place

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor]:
        look = _loss_scale_when_run if torch.compiler.is_compiling() else _loss_scale
        return dy, look(dy, ctx.dtype)


def with_loss(y: Tensor, loss: Tensor) -> Tensor:
    """y, whose backward pass also takes the gradient of the scalar `loss`."""
    return _WithLoss.apply(y, loss)
