"""The experts as a loop over tiles of their slots. Reading the counts waits for the device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.interface import Gradients, Grouped, Needs, Options, is_gelu, typed_like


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


def activate(pre: Tensor, gelu: bool) -> Tensor:
    if gelu:
        return F.gelu(pre)
    gate, up = pre.chunk(2, dim=1)
    return F.silu(gate).mul_(up)


def _activate_backward(dact: Tensor, pre: Tensor, gelu: bool) -> Tensor:
    if gelu:
        return torch.ops.aten.gelu_backward(dact, pre)
    gate, up = pre.chunk(2, dim=1)
    return torch.cat([torch.ops.aten.silu_backward(dact * up, gate), dact * F.silu(gate)], dim=1)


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
    dtype, gelu, k = options.dtype or w_in.dtype, is_gelu(w_in, w_out), index.shape[1]
    rows, weights = _empty_slots(index, len(w_in), x.shape[1], dtype), weights.view(-1, 1)
    if options.kept is not None:
        options.kept.zero_()
    for e, run, slots in tiles(grouped, w_in):
        pre = x[slots // k].to(dtype) @ w_in[e].to(dtype).T
        if options.kept is not None:
            options.kept[run] = pre
        rows[slots] = (activate(pre, gelu) @ w_out[e].to(dtype).T).mul_(weights[slots])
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
    dtype, wide, gelu, k = dy.dtype, weights.dtype, is_gelu(w_in, w_out), index.shape[1]
    dx = _empty_slots(index, len(w_in), x.shape[1], wide) if needs.x else None
    dweights = _empty_slots(index, len(w_in), 1, wide).view(index.shape) if needs.router else None
    summed = dtype if whole_groups else wide
    dw_in = torch.zeros_like(w_in, dtype=summed) if needs.w_in else None
    dw_out = torch.zeros_like(w_out, dtype=summed) if needs.w_out else None
    for e, run, slots in tiles(grouped, w_in, whole_groups):
        x_tile, dy_tile, up = x[slots // k].to(dtype), dy[slots // k], w_in[e].to(dtype)
        pre = x_tile @ up.T if options.kept is None else options.kept[run].to(dtype)
        act, back = activate(pre, gelu), dy_tile @ w_out[e].to(dtype)
        weight = weights.view(-1, 1)[slots]
        if dweights is not None:
            dweights.view(-1)[slots] = (back.to(wide) * act).sum(1)
        if dw_out is not None:
            dw_out[e].addmm_(dy_tile.T.to(summed), (act * weight).to(summed))
        if needs.x or needs.w_in:
            dpre = _activate_backward(back.mul_(weight), pre, gelu)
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
