"""Grouped expert matmuls. Each reads its tokens through `order` and writes them back in place."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import (
    activate,
    dot,
    find_tile,
    gate_value,
    load_block,
    project_in,
    store_block,
)


@triton.jit(do_not_specialize=["n"])
def fused_experts(
    x: tl.tensor,
    w_in: tl.tensor,
    w_out: tl.tensor,
    probs: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    y: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    GELU: tl.constexpr,
    SCALED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """y = activation(x W_in') W_out', for d <= BK.

    One program owns a tile of tokens and walks h, so the hidden activations never reach memory.
    """
    expert, _, rows, ok = find_tile(tl.program_id(0), counts, order, n, E, BM)
    cols = tl.arange(0, BK)
    out = tl.zeros((BM, BK), tl.float32)
    if expert < E:
        tokens = load_block(x, rows, ok, cols, D)
        zero = tl.zeros((BM, BN), tl.float32)
        for first in range(0, H, BN):
            units = first + tl.arange(0, BN)
            gate, up = project_in(
                tokens, w_in, expert, units, cols, zero, zero, D, H, GELU, PRECISION
            )
            down = load_block(w_out + expert * D * H, cols, cols < D, units, H)
            out = dot(activate(gate, up, GELU).to(down.dtype), tl.trans(down), out, PRECISION)
    store_block(y, rows, ok, cols, D, out * gate_value(probs, rows, ok, expert, E, SCALED))


@triton.jit(do_not_specialize=["n"])
def project_up(
    x: tl.tensor,
    w_in: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    hidden: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    GELU: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """hidden = activation(x W_in'), [N, h] in grouped order. One program owns tokens x units."""
    STRIPS: tl.constexpr = (H + BN - 1) // BN
    expert, slots, rows, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    if expert < E:
        units = tl.program_id(0) % STRIPS * BN + tl.arange(0, BN)
        gate, up = tl.zeros((BM, BN), tl.float32), tl.zeros((BM, BN), tl.float32)
        for k in range(0, D, BK):
            cols = k + tl.arange(0, BK)
            tokens = load_block(x, rows, ok, cols, D)
            gate, up = project_in(
                tokens, w_in, expert, units, cols, gate, up, D, H, GELU, PRECISION
            )
        store_block(hidden, slots, ok, units, H, activate(gate, up, GELU))


@triton.jit(do_not_specialize=["n"])
def project_down(
    hidden: tl.tensor,
    weight: tl.tensor,
    probs: tl.tensor,
    dlogits: tl.tensor,
    router: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    SCALED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """y = hidden W_out', or, given dlogits, dx = hidden W_in + dlogits router.

    hidden: [N, H] in grouped order. For dx it holds the gradients of gate and up side by side,
    so each loop pass has one dot: two into one accumulator miscompile on Blackwell.
    One program owns tokens x columns of the output.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    expert, slots, rows, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    cols = tl.program_id(0) % STRIPS * BN + tl.arange(0, BN)
    acc = tl.zeros((BM, BN), tl.float32)
    if expert < E:
        w = weight + expert * D * H
        for k in range(0, H, BK):
            units = k + tl.arange(0, BK)
            if dlogits is None:
                block = tl.trans(load_block(w, cols, cols < D, units, H))
            else:
                block = load_block(w, units, units < H, cols, D)
            acc = dot(load_block(hidden, slots, ok, units, H), block, acc, PRECISION)
        if dlogits is None:
            acc *= gate_value(probs, rows, ok, expert, E, SCALED)
        else:
            for e in range(E):
                slope = tl.load(dlogits + rows * E + e, ok, other=0.0)
                direction = tl.load(router + e * D + cols, cols < D, other=0.0)
                acc += slope[:, None] * direction.to(tl.float32)[None, :]
    store_block(out, rows, ok, cols, D, acc)
