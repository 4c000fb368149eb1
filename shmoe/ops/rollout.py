"""The decoder's autoregressive loop as one native op. It has no gradient and needs none."""

from typing import Any

import torch
from torch import Tensor

from shmoe.ops.attention import CPU, FLOAT32, check_attention
from shmoe.ops.checks import check_tensor, contiguous
from shmoe_kernels import native
from shmoe_kernels.native.rollout import weight_shapes


@torch.library.custom_op("shmoe::rollout", mutates_args=())
def native_rollout(
    known: Tensor,
    kv: Tensor,
    mask: Tensor,
    last: Tensor,
    scale: Tensor,
    forced: Tensor | None,
    weights: list[Tensor],
    heads: int,
    hidden: int,
) -> tuple[Tensor, Tensor]:
    """See `shmoe_kernels.native.rollout`."""
    check_attention(known, kv, mask, heads)
    batch, steps, d = known.shape
    check_tensor("last", last, (batch,), FLOAT32, CPU)
    check_tensor("scale", scale, (batch,), FLOAT32, CPU)
    check_tensor("forced", forced, (batch, steps), FLOAT32, CPU)
    shapes = weight_shapes(d, hidden)
    if len(weights) != len(shapes):
        raise ValueError(f"weights has {len(weights)} tensors, but needs {', '.join(shapes)}")
    for (name, shape), weight in zip(shapes.items(), weights, strict=True):
        check_tensor(name, weight, shape, FLOAT32, CPU)
    known, kv, mask, last, scale = (t.contiguous() for t in (known, kv, mask, last, scale))
    weights = [weight.contiguous() for weight in weights]
    return native.rollout(known, kv, mask, last, scale, contiguous(forced), weights, heads, hidden)


@native_rollout.register_fake
def _rollout_fake(known: Tensor, kv: Tensor, mask: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    check_attention(known, kv, mask, heads=rest[-2])
    return known.new_empty(known.shape[:2]), known.new_empty(*known.shape[:2], 3)
