"""The decoder's autoregressive loop as one op. It has no gradient and needs none."""

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.attention import check_attention
from shmoe.ops.checks import Tensors, check_choice, check_tensor, contiguous
from shmoe.ops.expert_arguments import floats_beside
from shmoe_kernels.interface import accumulator, weight_shapes


def _check(
    known: Tensor,
    kv: Tensor,
    mask: Tensor,
    last: Tensor,
    scale: Tensor,
    forced: Tensor | None,
    weights: Tensors,
    heads: int,
    hidden: int,
) -> None:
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


@torch.library.custom_op("shmoe::rollout", mutates_args=())
def rollout(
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
    """See `shmoe_kernels.Backend.rollout`."""
    check_choice("backend", backend, backends.NAMES)
    _check(known, kv, mask, last, scale, forced, weights, heads, hidden)
    known, kv, mask, last, scale = (t.contiguous() for t in (known, kv, mask, last, scale))
    forced, weights = contiguous(forced), [weight.contiguous() for weight in weights]
    return backends.run(
        backend,
        known.device,
        known.dtype,
        lambda kernels: kernels.rollout(
            known, kv, mask, last, scale, forced, weights, heads, hidden
        ),
    )


@rollout.register_fake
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
    _check(known, kv, mask, last, scale, forced, weights, heads, hidden)
    shape, dtype = known.shape[:2], accumulator(known)
    return known.new_empty(shape, dtype=dtype), known.new_empty(*shape, 3, dtype=dtype)
