"""The decoder's autoregressive loop as one op. It has no gradient and needs none."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import plain
from shmoe.ops.attention import check_attention
from shmoe.ops.dispatch import Tensors, is_watched
from shmoe.ops.operation import Operation
from shmoe_kernels.checks import check_tensor, floats_beside
from shmoe_kernels.interface import accumulator, weight_shapes


def _check(tensors: Sequence[Any], sizes: tuple[int, int]) -> None:
    (known, kv, mask, last, scale, forced, *weights), (heads, hidden) = tensors, sizes
    floats, device = floats_beside(known), known.device
    check_attention(known, kv, mask, heads, floats, device)
    batch, steps, d = known.shape
    check_tensor("last", last, (batch,), floats, device)
    check_tensor("scale", scale, (batch,), floats, device)
    check_tensor("forced", forced, (batch, steps), floats, device)
    shapes = weight_shapes(d, hidden)
    if len(weights) != len(shapes):
        raise ValueError(f"weights has {len(weights)} tensors, but needs {', '.join(shapes)}")
    for (name, shape), weight in zip(shapes.items(), weights, strict=True):
        check_tensor(name, weight, shape, floats, device)


_loop = Operation(
    ("known", "kv", "mask", "last", "scale", "forced", *weight_shapes(0, 0)),
    _check,
    lambda kernels, _, sizes: kernels.prepare_rollout(*sizes),
)


def _rollout(
    known: Tensor,
    kv: Tensor,
    mask: Tensor,
    last: Tensor,
    scale: Tensor,
    forced: Tensor | None,
    weights: Tensors,
    heads: int,
    hidden: int,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """`Backend.prepare_rollout`'s kernel."""
    tensors = known, kv, mask, last, scale, forced, *weights
    previous, raw = _loop.run(tensors, (heads, hidden), backend)
    return previous, raw


rollout_op = torch.library.custom_op("shmoe::rollout", _rollout, mutates_args=())


@rollout_op.register_fake
def _rollout_fake(
    known: Tensor,
    kv: Tensor,
    mask: Tensor,
    last: Tensor,
    scale: Tensor,
    forced: Tensor | None,
    weights: Tensors,
    heads: int,
    hidden: int,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    _check((known, kv, mask, last, scale, forced, *weights), (heads, hidden))
    shape, dtype = known.shape[:2], accumulator(known)
    return known.new_empty(shape, dtype=dtype), known.new_empty(*shape, 3, dtype=dtype)


def rollout(
    inputs: Sequence[Any], weights: Tensors, heads: int, hidden: int, backend: str
) -> tuple[Tensor, Tensor]:
    """`inputs` are the op's first six arguments."""
    op: Any = _rollout
    if is_watched((*inputs, *weights)):
        op = plain.rollout if plain.is_wanted() else rollout_op
    return op(*inputs, weights, heads, hidden, backend)
