"""The decoder's whole autoregressive loop as one kernel, and its launcher.

A step is matrix-vector products on one series, in float32. The state stays in registers, and the
weights and the series' memory come from cache. Two projections that follow each other are taken
together, BR inner units at a time, so that no vector passes through global memory.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from shmoe_kernels.interface import Kernel
from shmoe_kernels.triton.blocks import load_block, sum_of_products
from shmoe_kernels.triton.launch import Buffer, Launch, Planned, Target, next_power_of_2
from shmoe_kernels.triton.negative_binomial import FLOOR, at_least, log_gap, softplus, truncated
from shmoe_kernels.triton.program import Launcher

BLOCK_VALUES = 1024  # of one block of weights, keys or values


@triton.jit
def _vector(values: tl.tensor, at: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    return tl.load(values + at, at < SIZE, other=0.0).to(tl.float32)


@triton.jit
def _rows_times(
    matrix: tl.tensor, rows: tl.tensor, ok: tl.tensor, x: tl.tensor, D: tl.constexpr
) -> tl.tensor:
    """matrix[rows] x, for a matrix with D columns."""
    block = load_block(matrix, rows, ok, tl.arange(0, x.shape[0]), D)
    return sum_of_products(block.to(tl.float32), x[None, :], 1)


@triton.jit
def _columns_times(
    matrix: tl.tensor,
    columns: tl.tensor,
    ok: tl.tensor,
    x: tl.tensor,
    rows: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """matrix[:, columns] x, for a matrix [D, WIDTH]."""
    block = load_block(matrix, rows, rows < D, tl.where(ok, columns, WIDTH), WIDTH)
    return sum_of_products(block.to(tl.float32), x[None, :], 1)


@triton.jit
def _moved(x: tl.tensor, shift: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """y[i] = x[i + shift], or 0 outside x. Vectors of one size are never shifted."""
    if x.shape[0] == SIZE:
        return x
    else:
        picked = tl.arange(0, SIZE)[:, None] + shift == tl.arange(0, x.shape[0])[None, :]
        return tl.sum(tl.where(picked, x[None, :], 0.0), 1)


@triton.jit
def _layer_norm(x: tl.tensor, gain: tl.tensor, shift: tl.tensor, D: tl.constexpr) -> tl.tensor:
    at = tl.arange(0, x.shape[0])
    centred = tl.where(at < D, x - tl.sum(x) / D, 0.0)
    normed = centred / tl.sqrt(sum_of_products(centred, centred, 0) / D + 1e-5)
    return normed * _vector(gain, at, D) + _vector(shift, at, D)


@triton.jit
def _attend(
    q: tl.tensor,
    kv: tl.tensor,
    mask: tl.tensor,
    keys: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
    BL: tl.constexpr,
) -> tl.tensor:
    """One head's attention with a running softmax, or 0 if no key is visible."""
    lanes = tl.arange(0, q.shape[0])
    top, total, mixed = float("-inf"), 0.0, tl.zeros(q.shape, tl.float32)
    for first in range(0, keys, BL):
        at = first + tl.arange(0, BL)
        visible = tl.load(mask + at, at < keys, other=0) != 0
        block, ok = kv + at[:, None] * 2 * D + lanes[None, :], visible[:, None] & (lanes < WIDTH)
        scores = sum_of_products(tl.load(block, ok, other=0.0).to(tl.float32), q[None, :], 1)
        scores = tl.where(visible, scores * WIDTH**-0.5, float("-inf"))
        new_top = tl.maximum(top, tl.max(scores))
        origin = tl.where(new_top == float("-inf"), 0.0, new_top)
        p, decay = tl.exp(scores - origin), tl.exp(top - origin)
        values = tl.load(block + D, ok, other=0.0).to(tl.float32)
        mixed = mixed * decay + sum_of_products(p[:, None], values, 0)
        top, total = new_top, total * decay + tl.sum(p)
    return mixed / tl.where(total == 0, 1.0, total)


@triton.jit
def _mean(raw: tl.tensor, scale: tl.tensor) -> tl.tensor:
    """The hurdle mean, from the head's three outputs."""
    at = tl.arange(0, 4)
    mu, _, _ = softplus(tl.sum(tl.where(at == 1, raw, 0.0)))
    alpha, _, _ = softplus(tl.sum(tl.where(at == 2, raw, 0.0)))
    _, chance, _ = softplus(tl.sum(tl.where(at == 0, raw, 0.0)) + tl.log(scale))
    size, _, _, _ = truncated(at_least(mu * scale, FLOOR), at_least(alpha, FLOOR))
    return chance * size


@triton.jit(do_not_specialize=["steps", "keys"])
def decode(
    known: tl.tensor,
    kv: tl.tensor,
    mask: tl.tensor,
    last: tl.tensor,
    scales: tl.tensor,
    forced: tl.tensor,
    feedback: tl.tensor,
    query: tl.tensor,
    out: tl.tensor,
    ff_gain: tl.tensor,
    ff_shift: tl.tensor,
    ff_in: tl.tensor,
    ff_in_bias: tl.tensor,
    ff_out: tl.tensor,
    ff_out_bias: tl.tensor,
    gain: tl.tensor,
    shift: tl.tensor,
    head: tl.tensor,
    head_bias: tl.tensor,
    previous: tl.tensor,
    raws: tl.tensor,
    steps: tl.tensor,
    keys: tl.tensor,
    D: tl.constexpr,
    WIDTH: tl.constexpr,
    HIDDEN: tl.constexpr,
    BR: tl.constexpr,
    BL: tl.constexpr,
) -> None:
    """`Backend.rollout`, with heads of WIDTH features. One program owns one series.

    It is one warp, so that its many sums need neither a barrier nor shared memory.
    """
    BW: tl.constexpr = triton.next_power_of_2(WIDTH)
    BQ: tl.constexpr = min(BR, BW)
    series, cols = tl.program_id(0).to(tl.int64), tl.arange(0, triton.next_power_of_2(D))
    kv, mask = kv + series * keys * 2 * D, mask + series * keys
    fed, scale = tl.load(last + series).to(tl.float32), tl.load(scales + series).to(tl.float32)
    for step in range(steps):
        at = series * steps + step
        tl.store(previous + at, fed)
        log1p = tl.where(fed < 0.4, fed * (1 - log_gap(fed, tl.log(1 + fed))), tl.log(1 + fed))
        x = _vector(known + at * D, cols, D) + log1p * _vector(feedback, cols, D)

        h = x
        for start in range(0, D, WIDTH):
            q = tl.zeros((BW,), tl.float32)
            for first in range(0, WIDTH, BQ):
                lanes = first + tl.arange(0, BQ)
                q += _moved(_rows_times(query, start + lanes, lanes < WIDTH, x, D), -first, BW)
            attended = _attend(q, kv + start, mask, keys, D, WIDTH, BL)
            for first in range(0, WIDTH, BQ):
                lanes, part = first + tl.arange(0, BQ), _moved(attended, first, BQ)
                h += _columns_times(out, start + lanes, lanes < WIDTH, part, cols, D, D)

        x = _layer_norm(h, ff_gain, ff_shift, D)
        h += _vector(ff_out_bias, cols, D)
        for first in range(0, HIDDEN, BR):
            units = first + tl.arange(0, BR)
            inner = _rows_times(ff_in, units, units < HIDDEN, x, D)
            inner = at_least(inner + _vector(ff_in_bias, units, HIDDEN), 0.0)
            h += _columns_times(ff_out, units, units < HIDDEN, inner, cols, D, HIDDEN)

        outputs, x = tl.arange(0, 4), _layer_norm(h, gain, shift, D)
        raw = _rows_times(head, outputs, outputs < 3, x, D) + _vector(head_bias, outputs, 3)
        tl.store(raws + 3 * at + outputs, raw, outputs < 3)
        fed = _mean(raw, scale)
        if forced is not None:
            given = tl.load(forced + at).to(tl.float32)
            fed = tl.where(given == given, given, fed)


def _plan(_: Target, inputs: list[Any], heads: int, hidden: int) -> Planned:
    (batch, steps, d), keys = inputs[0].shape, inputs[1].shape[1]
    results = Buffer((batch, steps), torch.float32), Buffer((batch, steps, 3), torch.float32)
    units, seen = (max(1, BLOCK_VALUES // next_power_of_2(size)) for size in (d, d // heads))
    sizes = steps, keys, d, d // heads, hidden, min(units, next_power_of_2(hidden)), min(seen, 64)
    named = dict(zip(decode.arg_names, (*inputs, *results, *sizes), strict=True))
    return [Launch(decode, batch, named, warps=1, stages=1)], results


def prepare_rollout(heads: int, hidden: int) -> Kernel:
    return Launcher(_plan, heads, hidden).run
