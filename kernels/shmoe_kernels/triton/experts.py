"""Grouped expert matmuls. Each reads its tokens through `order`, and writes a row for each slot."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import (
    activate,
    dot,
    find_tile,
    load_block,
    load_operand,
    load_transposed,
    project_in,
    store_block,
    store_units,
    token_of,
)
from shmoe_kernels.triton.gates import nan_if_unknown, slot_weights


@triton.jit(do_not_specialize=["n"])
def fused_experts(
    x: tl.tensor,
    w_in: tl.tensor,
    w_out: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    GELU: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """out = weight * activation(x W_in') W_out', for d <= BK.

    One program owns a tile of slots and walks h, so the hidden activations never reach memory.
    """
    expert, _, slots, ok = find_tile(tl.program_id(0), counts, order, n, E, BM)
    cols = tl.arange(0, BK)
    acc = tl.zeros((BM, BK), tl.float32)
    if expert < E:
        tokens = load_block(x, token_of(slots, K), ok, cols, D)
        zero = tl.zeros((BM, BN), tl.float32)
        for first in range(0, H, BN):
            units = first + tl.arange(0, BN)
            gate, up = project_in(tokens, w_in, expert, units, 0, zero, zero, D, H, GELU, PRECISION)
            down = load_transposed(w_out + expert * D * H, cols, cols < D, first, BN, H, PRECISION)
            acc = dot(activate(gate, up, GELU).to(down.dtype), down, acc, PRECISION)
    acc *= slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
    store_block(out, slots, ok, cols, D, acc)


@triton.jit(do_not_specialize=["n"])
def project_up(
    x: tl.tensor,
    w_in: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    hidden: tl.tensor,
    kept: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    GELU: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """hidden = activation(x W_in') and kept = x W_in', both in grouped order.

    One program owns slots x units.
    """
    STRIPS: tl.constexpr = (H + BN - 1) // BN
    expert, places, slots, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    units = tl.program_id(0) % STRIPS * BN + tl.arange(0, BN)
    gate, up = tl.zeros((BM, BN), tl.float32), tl.zeros((BM, BN), tl.float32)
    if expert < E:
        rows = token_of(slots, K)
        for k in range(0, D, BK):
            tokens = load_block(x, rows, ok, k + tl.arange(0, BK), D)
            gate, up = project_in(tokens, w_in, expert, units, k, gate, up, D, H, GELU, PRECISION)
        store_block(hidden, places, ok, units, H, activate(gate, up, GELU))
    if kept is not None:
        store_units(kept, places, ok, units, gate, up, H, GELU)


@triton.jit
def _add_router_term(
    acc: tl.tensor,
    dlogits: tl.tensor,
    router: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    cols: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
) -> tl.tensor:
    """acc + dlogits router."""
    for e in range(E):
        slope = tl.load(dlogits + rows * E + e, ok, other=0.0)
        direction = tl.load(router + e * D + cols, cols < D, other=0.0)
        acc += slope[:, None] * direction.to(tl.float32)[None, :]
    return acc


@triton.jit(do_not_specialize=["n"])
def project_down(
    hidden: tl.tensor,
    matrix: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    dlogits: tl.tensor,
    router: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    BACKWARD: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """out = weight * hidden W_out', or BACKWARD, out = hidden W_in + dlogits router.

    hidden: [n, H] in grouped order. Going backward it holds the gradients of gate and up side by
    side, so each loop pass has one dot: two into one accumulator miscompile on Blackwell.
    dlogits is given only where a slot is a token. One program owns slots x columns.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    expert, places, slots, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    first = tl.program_id(0) % STRIPS * BN
    cols = first + tl.arange(0, BN)
    acc = tl.zeros((BM, BN), tl.float32)
    if expert < E:
        w = matrix + expert * D * H
        for k in range(0, H, BK):
            units = k + tl.arange(0, BK)
            if BACKWARD:
                block = load_operand(w, units, units < H, first, BN, D, PRECISION)
            else:
                block = load_transposed(w, cols, cols < D, k, BK, H, PRECISION)
            acc = dot(load_block(hidden, places, ok, units, H), block, acc, PRECISION)
        if dlogits is not None:
            acc = _add_router_term(acc, dlogits, router, slots, ok, cols, D, E)
    if not BACKWARD:
        acc *= slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
    elif weights is not None:
        acc += nan_if_unknown(index, slots, ok, E)[:, None]
    store_block(out, slots, ok, cols, D, acc)


@triton.jit(do_not_specialize=["tokens"])
def add_slots(
    parts: tl.tensor,
    dlogits: tl.tensor,
    router: tl.tensor,
    out: tl.tensor,
    tokens: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
) -> None:
    """out[t] = sum_j parts[t * K + j] + dlogits[t] router. One program owns tokens x columns."""
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    rows = (tl.program_id(0) // STRIPS).to(tl.int64) * BM + tl.arange(0, BM)
    cols, ok = tl.program_id(0) % STRIPS * BN + tl.arange(0, BN), rows < tokens
    acc = tl.zeros((BM, BN), tl.float32)
    for j in range(K):
        acc += load_block(parts, rows * K + j, ok, cols, D).to(tl.float32)
    if dlogits is not None:
        acc = _add_router_term(acc, dlogits, router, rows, ok, cols, D, E)
    store_block(out, rows, ok, cols, D, acc)
