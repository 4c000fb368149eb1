"""The decoder's autoregressive loop on the C++ core, in float32."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, pointer, struct


def weight_shapes(d: int, hidden: int) -> dict[str, tuple[int, ...]]:
    """The decoder's and the head's parameters, in the order that `rollout` takes them."""
    return {
        "feedback": (d,),
        "query": (d, d),
        "out": (d, d),
        "ff_gain": (d,),
        "ff_shift": (d,),
        "ff_in": (hidden, d),
        "ff_in_bias": (hidden,),
        "ff_out": (d, hidden),
        "ff_out_bias": (d,),
        "gain": (d,),
        "shift": (d,),
        "head": (3, d),
        "head_bias": (3,),
    }


_Rollout = struct(
    sizes="batch steps keys d heads hidden threads",
    pointers=f"known kv mask last scale forced {' '.join(weight_shapes(0, 0))} previous raw",
)


def rollout(
    known: Tensor,
    kv: Tensor,
    mask: Tensor,
    last: Tensor,
    scale: Tensor,
    forced: Tensor | None,
    weights: Sequence[Tensor],
    heads: int,
    hidden: int,
) -> tuple[Tensor, Tensor]:
    """What each step was fed [B, T], and the head's raw outputs [B, T, 3].

    known: [B, T, d], the queries without their feedback term. kv: [B, L, 2d]. mask: [B, L].
    last, scale: [B]. forced: [B, T], fed to the next step in place of the mean unless it is NaN.
    """
    batch, steps, d = known.shape
    previous, raw = floats(batch, steps), floats(batch, steps, 3)
    sizes = (batch, steps, kv.shape[1], d, heads, hidden, torch.get_num_threads())
    tensors = (known, kv, mask, last, scale, forced, *weights, previous, raw)
    arguments = byref(_Rollout(*sizes, *map(pointer, tensors)))
    scratch = floats(core().shmoe_rollout_scratch(arguments))
    core().shmoe_rollout(arguments, pointer(scratch))
    return previous, raw
