"""The experts as a loop over tiles of their slots. Reading the counts waits for the device."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.call import FACTORS, TENSORS, Backward, Call, Choices, Needs
from shmoe_kernels.formats import Adapter, Matrices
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


class Projection:
    """One expert's, in y's type."""

    def __init__(self, matrices: Matrices, e: int, dtype: torch.dtype) -> None:
        self.weight, self.adapter = matrices.dequantize(e).to(dtype), None
        self.bias = None if matrices.bias is None else matrices.bias[e].to(dtype)
        if matrices.adapter is not None:
            a, b, scaling = matrices.adapter
            self.adapter = Adapter(a[e].to(dtype), b[e].to(dtype), scaling)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = F.linear(inputs, self.weight, self.bias)
        if self.adapter is None:
            return outputs
        a, b, scaling = self.adapter
        return outputs.addmm(F.linear(inputs, a) * scaling, b)

    def backward(self, upstream: Tensor) -> Tensor:
        """The inputs' gradient."""
        gradient = upstream @ self.weight
        if self.adapter is None:
            return gradient
        a, b, scaling = self.adapter
        return gradient.addmm(F.linear(upstream, b) * scaling, a)

    def add_factor_gradients(
        self, totals: Sequence[Tensor | None], e: int, inputs: Tensor, upstream: Tensor
    ) -> None:
        """To those of a and b that are wanted."""
        a, b, scaling = cast(Adapter, self.adapter)
        sides = (inputs, upstream, b), (upstream, inputs, a)
        for total, (own, other, factor) in zip(totals, sides, strict=True):
            if total is not None:
                low = F.linear(other.to(total.dtype), factor.to(total.dtype))
                total[e].addmm_(low.T, own.to(total.dtype), alpha=scaling)


def projections(call: Call, e: int) -> tuple[Projection, Projection]:
    return Projection(call.w_in, e, call.dtype), Projection(call.w_out, e, call.dtype)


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
        up, down = projections(call, e)
        pre = up.forward(x[slots // k].to(call.dtype))
        if kept is not None:
            kept[run] = pre
        hidden = activations.apply(pre, call.activation)
        rows.view(-1, d)[slots] = down.forward(hidden).mul_(weights[slots])
    return rows if k == 1 else rows.sum(-2)


def _add_product(gradient: Tensor, matrices: Matrices, outputs: Tensor, inputs: Tensor) -> None:
    """gradient += outputs' inputs, for one that lies as those matrices do."""
    gradient = gradient.T if matrices.transposed else gradient
    gradient.addmm_(outputs.T.to(gradient.dtype), inputs.to(gradient.dtype))


def wide_gradients(
    call: Call, choices: Choices, back: Backward, needs: Needs
) -> list[Tensor | None]:
    """In the order of `Needs`, and the type of the slots' weights."""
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
    given = dict(zip(TENSORS, call.flatten()[0], strict=True))
    dfactors = [weights.new_zeros(given[f].shape) if getattr(needs, f) else None for f in FACTORS]
    for e, run, slots in tiles(back.counts, back.order, w_in):
        x_tile, dy_tile = x[slots // k].to(dtype), dy[slots // k]
        up, down = projections(call, e)
        pre = up.forward(x_tile) if back.kept is None else back.kept[run].to(dtype)
        act, dact = activations.apply(pre, call.activation), down.backward(dy_tile)
        weight = weights.view(-1, 1)[slots]
        if dweights is not None:
            scores = (dact.to(wide) * act).sum(1)
            if down.bias is not None:
                scores += dy_tile.to(wide) @ down.bias.to(wide)
            dweights.view(-1)[slots] = scores
        if db_out is not None:
            db_out[e] += (dy_tile * weight).sum(0)
        if dw_out is not None:
            _add_product(dw_out[e], w_out, dy_tile, act * weight)
        if needs.out_a or needs.out_b:
            down.add_factor_gradients(dfactors[2:], e, act * weight, dy_tile)
        if needs.pre_activations:
            dpre = activations.backward(dact.mul_(weight), pre, call.activation)
        if db_in is not None:
            db_in[e] += dpre.sum(0, dtype=wide)
        if dw_in is not None:
            _add_product(dw_in[e], w_in, dpre, x_tile)
        if needs.in_a or needs.in_b:
            up.add_factor_gradients(dfactors[:2], e, x_tile, dpre)
        if dx is not None:
            dx.view(-1, d)[slots] = up.backward(dpre).to(wide)
    dx = dx if dx is None or k == 1 else dx.sum(-2)
    return [dx, dweights, dw_in, dw_out, db_in, db_out, *dfactors]
