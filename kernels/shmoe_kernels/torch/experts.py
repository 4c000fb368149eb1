"""The experts as a loop over tiles of their slots. Reading the counts waits for the device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.interface import (
    Gradients,
    Grouped,
    Needs,
    Options,
    activation_of,
    is_transposed,
    typed_like,
)
from shmoe_kernels.torch import activations


def group(index: Tensor, experts: int) -> Grouped:
    bucket = torch.where((index >= 0) & (index < experts), index, experts).flatten()
    counts = torch.bincount(bucket, minlength=experts + 1)[:experts].clone()
    return Grouped(counts, bucket.argsort(stable=True).int())


def tiles(
    grouped: Grouped, w_in: Tensor, whole_groups: bool = False
) -> Iterator[tuple[int, slice, Tensor]]:
    """Each expert with a run of `order` and its slots, short enough to bound the activations."""
    bounded = (2**20 if w_in.is_cpu else 2**26) // w_in.shape[1]
    size = max(256, len(grouped.order) if whole_groups else bounded)
    order, start = grouped.order.long(), 0
    for e, count in enumerate(grouped.counts.tolist()):
        for first in range(start, start + count, size):
            run = slice(first, min(first + size, start + count))
            yield e, run, order[run]
        start += count


def _parameters(
    w_in: Tensor, w_out: Tensor, options: Options, e: int, dtype: torch.dtype
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Expert e's matrix and bias for each projection, as numbers of that type."""
    for weights, scales, bias in zip((w_in, w_out), options.scales, options.biases, strict=True):
        matrix = weights[e]
        if scales is not None:
            matrix = matrix * (scales[e].T if is_transposed(weights) else scales[e])
        yield matrix.to(dtype), None if bias is None else bias[e].to(dtype)


def _empty_slots(index: Tensor, experts: int, width: int, dtype: torch.dtype) -> Tensor:
    """A row for each slot: 0, or NaN where the index is out of range."""
    fill = torch.where((index < -1) | (index > experts), math.nan, 0.0).to(dtype)
    return fill.view(-1, 1).repeat(1, width)


def _add_slots(rows: Tensor, index: Tensor) -> Tensor:
    return rows if index.shape[1] == 1 else rows.unflatten(0, index.shape).sum(1)


def run_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    grouped: Grouped,
    options: Options,
) -> Tensor:
    dtype, k = options.dtype or w_in.dtype, index.shape[1]
    activation = activation_of(options.activation, w_in, w_out)
    rows, weights = _empty_slots(index, len(w_in), x.shape[1], dtype), weights.view(-1, 1)
    if options.kept is not None:
        options.kept.zero_()
    for e, run, slots in tiles(grouped, w_in):
        first, second = _parameters(w_in, w_out, options, e, dtype)
        pre = F.linear(x[slots // k].to(dtype), *first)
        if options.kept is not None:
            options.kept[run] = pre
        hidden = activations.apply(pre, activation)
        rows[slots] = F.linear(hidden, *second).mul_(weights[slots])
    return _add_slots(rows, index)


def wide_gradients(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    grouped: Grouped,
    needs: Needs,
    options: Options,
    *,
    whole_groups: bool = False,
) -> Gradients:
    """`experts_backward`, with every result in the type of `weights`.

    With `whole_groups` an expert's gradient is one matmul, so it is taken and given in dy's type.
    """
    dtype, wide, k = dy.dtype, weights.dtype, index.shape[1]
    activation = activation_of(options.activation, w_in, w_out)
    db_in, db_out = (None if grad is None else grad.zero_() for grad in options.bias_gradients)
    dx = _empty_slots(index, len(w_in), x.shape[1], wide) if needs.x else None
    dweights = _empty_slots(index, len(w_in), 1, wide).view(index.shape) if needs.router else None
    summed = dtype if whole_groups else wide
    dw_in = torch.zeros_like(w_in, dtype=summed) if needs.w_in else None
    dw_out = torch.zeros_like(w_out, dtype=summed) if needs.w_out else None
    for e, run, slots in tiles(grouped, w_in, whole_groups):
        x_tile, dy_tile = x[slots // k].to(dtype), dy[slots // k]
        (up, b_in), (down, b_out) = _parameters(w_in, w_out, options, e, dtype)
        pre = F.linear(x_tile, up, b_in) if options.kept is None else options.kept[run].to(dtype)
        act, back = activations.apply(pre, activation), dy_tile @ down
        weight = weights.view(-1, 1)[slots]
        if dweights is not None:
            scores = (back.to(wide) * act).sum(1)
            if b_out is not None:
                scores += dy_tile.to(wide) @ b_out.to(wide)
            dweights.view(-1)[slots] = scores
        if db_out is not None:
            db_out[e] += (dy_tile * weight).sum(0)
        if dw_out is not None:
            dw_out[e].addmm_(dy_tile.T.to(summed), (act * weight).to(summed))
        if needs.x or needs.w_in or db_in is not None:
            dpre = activations.backward(back.mul_(weight), pre, activation)
        if db_in is not None:
            db_in[e] += dpre.sum(0, dtype=wide)
        if dw_in is not None:
            dw_in[e].addmm_(dpre.T.to(summed), x_tile.to(summed))
        if dx is not None:
            dx[slots] = (dpre @ up).to(wide)
    return None if dx is None else _add_slots(dx, index), dweights, dw_in, dw_out


def experts_forward(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> tuple[Tensor, Grouped]:
    grouped = group(index, len(w_in))
    return run_experts(x, index, weights, w_in, w_out, grouped, options), grouped


def experts_backward(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    grouped: Grouped,
    needs: Needs,
    options: Options,
    *,
    whole_groups: bool = False,
) -> Gradients:
    grads = wide_gradients(
        dy, x, index, weights, w_in, w_out, grouped, needs, options, whole_groups=whole_groups
    )
    return typed_like(grads, x, weights, w_in, w_out)
