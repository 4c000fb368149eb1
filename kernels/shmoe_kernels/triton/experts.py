"""Grouped expert matmuls. Each reads its tokens through `order`, and writes a row for each slot."""

import triton
import triton.language as tl

from shmoe_kernels.triton._units import activate, new_sums, pre_activations, project_in, store_units
from shmoe_kernels.triton.blocks import (
    dot,
    find_tile,
    load_block,
    load_row,
    load_weights,
    store_block,
    token_of,
)
from shmoe_kernels.triton.gates import nan_if_unknown, slot_weights


@triton.jit(do_not_specialize=["n"])
def fused_experts(
    x: tl.tensor,
    w_in: tl.tensor,
    w_out: tl.tensor,
    s_in: tl.tensor,
    b_in: tl.tensor,
    s_out: tl.tensor,
    b_out: tl.tensor,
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
    ACT: tl.constexpr,
    IN_TRANSPOSED: tl.constexpr,
    OUT_TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """out = weight * (activation(x W_in' + b_in) W_out' + b_out), for d <= BK.

    One program owns a tile of slots and walks h, so the hidden activations never reach memory.
    """
    expert, _, slots, ok = find_tile(tl.program_id(0), counts, order, n, E, BM)
    cols = tl.arange(0, BK)
    acc = tl.zeros((BM, BK), tl.float32)
    if expert < E:
        tokens = load_block(x, token_of(slots, K), ok, cols, D)
        for first in range(0, H, BN):
            gate, up = new_sums(BM, BN, ACT)
            gate, up = project_in(
                tokens, w_in, s_in, expert, 0, first, gate, up, D, H, ACT, IN_TRANSPOSED, PRECISION
            )
            gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
            down = load_weights(
                w_out, s_out, expert, first, 0, BN, BK, H, D, OUT_TRANSPOSED, PRECISION
            )
            hidden = activate(gates, ups, ACT)[0].to(tokens.dtype)
            acc = dot(hidden, down.to(tokens.dtype), acc, PRECISION)
        if b_out is not None:
            acc += load_row(b_out, expert, cols, D)
    acc *= slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
    store_block(out, slots, ok, cols, D, acc)


@triton.jit(do_not_specialize=["n"])
def project_up(
    x: tl.tensor,
    w_in: tl.tensor,
    s_in: tl.tensor,
    b_in: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    hidden: tl.tensor,
    kept: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    ACT: tl.constexpr,
    IN_TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """kept = x W_in' + b_in and hidden = activation(kept), both in grouped order.

    One program owns slots x units.
    """
    STRIPS: tl.constexpr = (H + BN - 1) // BN
    expert, places, slots, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    first = tl.program_id(0) % STRIPS * BN
    gates, ups = tl.zeros((BM, BN), tl.float32), tl.zeros((BM, BN), tl.float32)
    if expert < E:
        rows = token_of(slots, K)
        gate, up = new_sums(BM, BN, ACT)
        for k in range(0, D, BK):
            tokens = load_block(x, rows, ok, k + tl.arange(0, BK), D)
            gate, up = project_in(
                tokens, w_in, s_in, expert, k, first, gate, up, D, H, ACT, IN_TRANSPOSED, PRECISION
            )
        gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
        store_block(hidden, places, ok, first + tl.arange(0, BN), H, activate(gates, ups, ACT)[0])
    if kept is not None:
        store_units(kept, places, ok, first, gates, ups, H, ACT)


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
    scales: tl.tensor,
    bias: tl.tensor,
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
    TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """out = weight * (hidden W_out' + bias), or BACKWARD, out = hidden W_in + dlogits router.

    hidden: [n, H] in grouped order. Going backward it holds the gradients of gate and up side by
    side, so each loop pass has one dot: two into one accumulator miscompile on Blackwell.
    The matrix is [d, H], or if TRANSPOSED [H, d]. dlogits is given only where a slot is a token.
    One program owns slots x columns.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    expert, places, slots, ok = find_tile(tl.program_id(0) // STRIPS, counts, order, n, E, BM)
    first = tl.program_id(0) % STRIPS * BN
    cols = first + tl.arange(0, BN)
    acc = tl.zeros((BM, BN), tl.float32)
    if expert < E:
        for k in range(0, H, BK):
            units = k + tl.arange(0, BK)
            block = load_weights(
                matrix, scales, expert, k, first, BK, BN, H, D, TRANSPOSED, PRECISION
            )
            values = load_block(hidden, places, ok, units, H)
            acc = dot(values, block.to(values.dtype), acc, PRECISION)
        if bias is not None:
            acc += load_row(bias, expert, cols, D)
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
