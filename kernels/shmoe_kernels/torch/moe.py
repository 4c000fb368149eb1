"""The Top-1 layer as a loop over experts and tiles of their tokens. Reading the counts waits for
the device."""

from __future__ import annotations

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.interface import Gradients, Needs, Routed, accumulator, is_gelu


def route(x: Tensor, router: Tensor, mask: Tensor | None) -> Routed:
    dtype, experts = accumulator(x, router), len(router)
    logits = x.to(dtype) @ router.to(dtype).T
    probs, expert = logits.softmax(-1), logits.argmax(-1)
    bucket = expert
    if mask is not None:
        probs = torch.where(mask[:, None], probs, 0)
        bucket, expert = torch.where(mask, expert, experts), torch.where(mask, expert, -1)
    counts = torch.bincount(bucket, minlength=experts + 1)[:experts].clone()
    return Routed(probs, expert, counts, bucket.argsort(stable=True).int())


def _tiles(routed: Routed, w_in: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each expert with a run of its tokens, short enough to bound the hidden activations."""
    size = max(256, (2**20 if w_in.is_cpu else 2**26) // w_in.shape[1])
    order, start = routed.order.long(), 0
    for e, count in enumerate(routed.counts.tolist()):
        for first in range(start, start + count, size):
            yield e, order[first : min(first + size, start + count)]
        start += count


def _activate(pre: Tensor, gelu: bool) -> Tensor:
    if gelu:
        return F.gelu(pre)
    gate, up = pre.chunk(2, dim=1)
    return F.silu(gate).mul_(up)


def _activate_backward(dact: Tensor, pre: Tensor, gelu: bool) -> Tensor:
    if gelu:
        return torch.ops.aten.gelu_backward(dact, pre)
    gate, up = pre.chunk(2, dim=1)
    return torch.cat([torch.ops.aten.silu_backward(dact * up, gate), dact * F.silu(gate)], dim=1)


def moe_forward(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, mask: Tensor | None, scaled: bool
) -> tuple[Tensor, Routed]:
    routed, gelu = route(x, router, mask), is_gelu(w_in, w_out)
    y = w_in.new_zeros(x.shape)
    for e, rows in _tiles(routed, w_in):
        out = _activate(x[rows].to(y.dtype) @ w_in[e].T, gelu) @ w_out[e].T
        p = routed.probs[rows, e, None]
        y[rows] = out.mul_(p if scaled else 1 + (p - p))  # NaN where p is, as in the paper's gate
    return y, routed


def moe_backward(
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
) -> Gradients:
    inputs, gelu, wide = (x, router, w_in, w_out), is_gelu(w_in, w_out), routed.probs.dtype
    dx, drouter, dw_in, dw_out = grads = [
        torch.zeros_like(t, dtype=wide) if needed else None
        for t, needed in zip(inputs, needs, strict=True)
    ]
    for e, rows in _tiles(routed, w_in):
        tokens, dy_tile, p = x[rows], dy[rows], routed.probs[rows]
        x_tile = tokens.to(w_in.dtype)
        pre, back = x_tile @ w_in[e].T, dy_tile @ w_out[e]
        act = _activate(pre, gelu)

        if needs.scores:
            scores = torch.zeros_like(p) if dprobs is None else dprobs[rows]
            scores[:, e] += (back.to(wide) * act).sum(1)
            for other in () if scaled else range(len(router)):
                if other != e:
                    values = _activate(x_tile @ w_in[other].T, gelu).to(wide)
                    scores[:, other] += values.mul_(dy_tile @ w_out[other]).sum(1)
            dlogits = p * (scores - (p * scores).sum(1, keepdim=True))
            if drouter is not None:
                drouter.addmm_(dlogits.T, tokens.to(wide))

        if scaled:
            back, act = back.mul_(p[:, e, None]), act.mul_(p[:, e, None])
        if dw_out is not None:
            dw_out[e].addmm_(dy_tile.T.to(wide), act.to(wide))
        if needs.x or needs.w_in:
            dpre = _activate_backward(back, pre, gelu)
        if dw_in is not None:
            dw_in[e].addmm_(dpre.T.to(wide), x_tile.to(wide))
        if dx is not None:
            dx[rows] = dpre @ w_in[e] + dlogits @ router.to(wide)

    dx, drouter, dw_in, dw_out = (
        None if grad is None else grad.to(t.dtype) for grad, t in zip(grads, inputs, strict=True)
    )
    return dx, drouter, dw_in, dw_out
