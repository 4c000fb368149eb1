"""The experts as a loop over tiles of their slots. Reading the counts waits for the device."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.call import Backward, Call, Choices, Needs
from shmoe_kernels.formats import Matrices
from shmoe_kernels.torch import activations


def group(index: Tensor, experts: int) -> tuple[Tensor, Tensor]:
    """The counts and the order of `Results`."""
    bucket = torch.where((index >= 0) & (index < experts), index, experts).flatten()
    counts = torch.bincount(bucket, minlength=experts + 1)[:experts].clone()
    return counts, bucket.argsort(stable=True).int()


def tiles(counts: Tensor, order: Tensor, w_in: Matrices) -> Iterator[tuple[int, slice, Tensor]]:
    """Each expert with a run of `order` and its slots, short enough to bound the activations."""
    size = max(256, (2**20 if order.is_cpu else 2**26) // w_in.shape[1])
    order, start = order.long(), 0
    for e, count in enumerate(counts.tolist()):
        for first in range(start, start + count, size):
            run = slice(first, min(first + size, start + count))
            yield e, run, order[run]
        start += count


def parameters(call: Call, e: int) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Expert e's matrix and bias for each projection, in y's type."""
    for matrices in (call.w_in, call.w_out):
        bias = None if matrices.bias is None else matrices.bias[e].to(call.dtype)
        yield matrices.dequantize(e).to(call.dtype), bias


def _empty_slots(index: Tensor, experts: int, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """A row for each slot: 0, or NaN where the index is out of range."""
    fill = torch.where((index < -1) | (index > experts), math.nan, 0.0).to(dtype)
    return fill.new_empty(shape).copy_(fill.view(*shape[:-1], 1))


def _slots_shape(call: Call) -> Sequence[int]:
    """At k = 1 it is x's own, and there is nothing to add."""
    *tokens, d = call.x.shape
    return call.x.shape if call.top_k == 1 else (*tokens, call.top_k, d)


def run_experts(
    call: Call, choices: Choices, counts: Tensor, order: Tensor, kept: Tensor | None
) -> Tensor:
    """y. It fills the rows of `kept` whose slots have an expert."""
    (experts, d, _), k = call.w_out.shape, call.top_k
    x, weights = call.x.view(-1, d), choices.weights.view(-1, 1)
    rows = _empty_slots(choices.experts, experts, _slots_shape(call), call.dtype)
    for e, run, slots in tiles(counts, order, call.w_in):
        first, second = parameters(call, e)
        pre = F.linear(x[slots // k].to(call.dtype), *first)
        if kept is not None:
            kept[run] = pre
        hidden = activations.apply(pre, call.activation)
        rows.view(-1, d)[slots] = F.linear(hidden, *second).mul_(weights[slots])
    return rows if k == 1 else rows.sum(-2)


def _add_product(gradient: Tensor, matrices: Matrices, outputs: Tensor, inputs: Tensor) -> None:
    """gradient += outputs' inputs, for one that lies as those matrices do."""
    gradient = gradient.T if matrices.transposed else gradient
    gradient.addmm_(outputs.T.to(gradient.dtype), inputs.to(gradient.dtype))


def wide_gradients(
    call: Call, choices: Choices, back: Backward, needs: Needs
) -> list[Tensor | None]:
    """Of x, the slots' weights, the matrices and the biases, in the type of the slots' weights."""
    (experts, d, _), k, (weights, index) = call.w_out.shape, call.top_k, choices
    w_in, w_out, dtype, wide = call.w_in, call.w_out, call.dtype, weights.dtype
    x, dy = call.x.view(-1, d), back.dy.view(-1, d)
    dx = _empty_slots(index, experts, _slots_shape(call), wide) if needs.x else None
    dweights = (
        _empty_slots(index, experts, (*index.shape, 1), wide)[..., 0] if needs.router else None
    )
    dw_in = torch.zeros_like(w_in.data, dtype=wide) if needs.w_in else None
    dw_out = torch.zeros_like(w_out.data, dtype=wide) if needs.w_out else None
    db_in = weights.new_zeros(w_in.shape[:2]) if needs.b_in else None
    db_out = weights.new_zeros(w_out.shape[:2]) if needs.b_out else None
    for e, run, slots in tiles(back.counts, back.order, w_in):
        x_tile, dy_tile = x[slots // k].to(dtype), dy[slots // k]
        (up, b_in), (down, b_out) = parameters(call, e)
        pre = F.linear(x_tile, up, b_in) if back.kept is None else back.kept[run].to(dtype)
        act, dact = activations.apply(pre, call.activation), dy_tile @ down
        weight = weights.view(-1, 1)[slots]
        if dweights is not None:
            scores = (dact.to(wide) * act).sum(1)
            if b_out is not None:
                scores += dy_tile.to(wide) @ b_out.to(wide)
            dweights.view(-1)[slots] = scores
        if db_out is not None:
            db_out[e] += (dy_tile * weight).sum(0)
        if dw_out is not None:
            _add_product(dw_out[e], w_out, dy_tile, act * weight)
        if needs.pre_activations:
            dpre = activations.backward(dact.mul_(weight), pre, call.activation)
        if db_in is not None:
            db_in[e] += dpre.sum(0, dtype=wide)
        if dw_in is not None:
            _add_product(dw_in[e], w_in, dpre, x_tile)
        if dx is not None:
            dx.view(-1, d)[slots] = (dpre @ up).to(wide)
    dx = dx if dx is None or k == 1 else dx.sum(-2)
    return [dx, dweights, dw_in, dw_out, db_in, db_out]
