"""Grouped expert matmuls. Each reads its tokens through `order`, and writes a row for each slot.

They weigh a token's only slot. `add_slots` weighs several, since a matmul's program has a processor
to itself, which would stand idle while it looked their weights up.
"""

import triton
import triton.language as tl

from shmoe_kernels.triton.adapters import first_sums, first_unit_sums
from shmoe_kernels.triton.blocks import (
    dot,
    in_parts,
    load_block,
    load_operand,
    load_row,
    project,
    store_block,
    sum_of_products,
)
from shmoe_kernels.triton.gates import chosen_probability, nan_if_unknown, slot_weights
from shmoe_kernels.triton.slots import find_tile, lone_slot, slot_expert, token_of
from shmoe_kernels.triton.units import activate, new_sums, pre_activations, project_in, store_units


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
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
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
    expert, _, slots, ok, _strip = find_tile(tl.program_id(0), counts, order, n, E, BM)
    cols = tl.arange(0, BK)
    acc = tl.zeros((BM, BK), tl.float32)
    if expert < E:
        tokens = load_block(x, token_of(slots, K), ok, cols, D)
        for first in range(0, H, BN):
            gate, up = new_sums(BM, BN, ACT)
            gate, up = project_in(
                tokens,
                w_in,
                s_in,
                expert,
                0,
                first,
                gate,
                up,
                D,
                H,
                ACT,
                READ,
                FORMAT,
                IN_TRANSPOSED,
                PRECISION,
            )
            gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
            down = READ(
                w_out, s_out, FORMAT, expert, first, 0, BN, BK, H, D, OUT_TRANSPOSED, PRECISION
            )
            hidden = activate(gates, ups, ACT)[0].to(tokens.dtype)
            acc = dot(hidden, down.to(tokens.dtype), acc, PRECISION)
        if b_out is not None:
            acc += load_row(b_out, expert, cols, D)
    if K == 1:
        acc *= slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
    store_block(out, slots, ok, cols, D, acc)


@triton.jit(do_not_specialize=["n"])
def project_up(
    x: tl.tensor,
    w_in: tl.tensor,
    s_in: tl.tensor,
    b_in: tl.tensor,
    low_x: tl.tensor,
    in_b: tl.tensor,
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    hidden: tl.tensor,
    kept: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    IN_RANK: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    ACT: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    IN_TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    BAND: tl.constexpr,
) -> None:
    """kept = x W_in' + low_x in_b + b_in and hidden = activation(kept), both in grouped order.

    One program owns slots x units. Without `counts` it owns one slot, and `hidden` is in the
    slots' own order, for `project_and_add`.
    """
    STRIPS: tl.constexpr = (H + BN - 1) // BN
    program = tl.program_id(0)
    if counts is None:
        expert, places, slots, ok = lone_slot(program // STRIPS, index, order, n, E, BM)
        strip, targets = program % STRIPS, slots
    else:
        expert, places, slots, ok, strip = find_tile(program, counts, order, n, E, BM, STRIPS, BAND)
        targets = places
    first = strip * BN
    gates, ups = tl.zeros((BM, BN), tl.float32), tl.zeros((BM, BN), tl.float32)
    if expert < E:
        rows = token_of(slots, K)
        gate, up = first_unit_sums(
            low_x, places, ok, in_b, expert, first, BN, IN_RANK, H, ACT, PRECISION
        )
        for k in range(0, D, BK):
            tokens = load_block(x, rows, ok, k + tl.arange(0, BK), D)
            gate, up = project_in(
                tokens,
                w_in,
                s_in,
                expert,
                k,
                first,
                gate,
                up,
                D,
                H,
                ACT,
                READ,
                FORMAT,
                IN_TRANSPOSED,
                PRECISION,
            )
        gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
    PART: tl.constexpr = 64 if s_in is None else 32  # quantised tiles have fewer registers
    parts = in_parts(gates, PART), in_parts(ups, PART)
    for i in tl.static_range(len(parts[0])):
        at = first + i * PART
        if kept is not None:
            store_units(kept, places, ok, at, parts[0][i], parts[1][i], H, ACT)
        values = activate(parts[0][i], parts[1][i], ACT)[0]
        units = at + tl.arange(0, values.shape[1])
        store_block(hidden, targets, ok & (expert < E), units, H, values)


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
    """acc + dlogits router, for experts too few to fill a dot."""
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
    low: tl.tensor,
    factor: tl.tensor,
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
    RANK: tl.constexpr,
    BACKWARD: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    BAND: tl.constexpr,
) -> None:
    """out = weight * (hidden W_out' + bias), or BACKWARD, out = hidden W_in + dlogits router.

    hidden: [n, H] in grouped order. Going backward it holds the gradients of gate and up side by
    side, so each loop pass has one dot: two into one accumulator miscompile on Blackwell.
    The matrix is [d, H], or if TRANSPOSED [H, d]. dlogits is given only where a slot is a token.
    An adapter adds low factor to the product. One program owns slots x columns.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    program = tl.program_id(0)
    expert, places, slots, ok, strip = find_tile(program, counts, order, n, E, BM, STRIPS, BAND)
    first = strip * BN
    acc = tl.zeros((BM, BN), tl.float32)
    if expert < E:
        acc = project(
            hidden,
            places,
            ok,
            matrix,
            scales,
            expert,
            first,
            first_sums(low, places, ok, factor, expert, first, BN, RANK, D, PRECISION),
            BK,
            H,
            D,
            READ,
            FORMAT,
            TRANSPOSED,
            PRECISION,
        )
    if K == 1 and not BACKWARD:
        weight = slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
    PART: tl.constexpr = 128 if dlogits is None or BN <= 256 else 64
    parts = in_parts(acc, PART)
    for i in tl.static_range(len(parts)):
        part = parts[i]
        cols = first + i * PART + tl.arange(0, part.shape[1])
        if bias is not None and expert < E:
            part += load_row(bias, expert, cols, D)
        if dlogits is not None and expert < E:
            part = _add_router_term(part, dlogits, router, slots, ok, cols, D, E)
        if K == 1 and not BACKWARD:
            part *= weight
        elif BACKWARD and weights is not None:
            part += nan_if_unknown(index, slots, ok, E)[:, None]
        store_block(out, slots, ok, cols, D, part)


@triton.jit
def project_and_add(
    hidden: tl.tensor,
    w_out: tl.tensor,
    s_out: tl.tensor,
    b_out: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    out: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    OUT_TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    STAGES: tl.constexpr,
) -> None:
    """out[t] = sum_j weight_j * (hidden[t * K + j] W_out' + b_out), over the experts of t's slots.

    One program owns a token and a strip of columns. It streams the K experts in one loop, so that
    the loads never drain between them, and a lone row has no use for a dot.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    STEPS: tl.constexpr = (H + BK - 1) // BK
    token, first = (tl.program_id(0) // STRIPS).to(tl.int64), tl.program_id(0) % STRIPS * BN
    js, cols = tl.arange(0, triton.next_power_of_2(K)), first + tl.arange(0, BN)
    experts, filled = slot_expert(index, token * K + js, js < K, E)
    factors = slot_weights(weights, probs, index, token * K + js, js < K, E, K, NORMALIZE)
    chosen, each = tl.where(filled, experts, E).to(tl.int32), tl.sum(factors, 1)

    acc = tl.zeros((BK, BN), tl.float32)
    for step in tl.range(0, K * STEPS, num_stages=STAGES):
        j = step // STEPS
        expert = tl.sum(tl.where(js == j, chosen, 0)).to(tl.int64)
        k = tl.where(expert < E, step % STEPS, STEPS) * BK  # an empty slot reads past the last term
        terms = (k + tl.arange(0, BK))[:, None]
        values = tl.load(hidden + (token * K + j) * H + terms, terms < H, other=0.0)
        block = READ(
            w_out,
            s_out,
            FORMAT,
            min(expert, E - 1),
            k,
            first,
            BK,
            BN,
            H,
            D,
            OUT_TRANSPOSED,
            "exact",
        )
        acc += block.to(tl.float32) * (values.to(tl.float32) * tl.sum(tl.where(js == j, each, 0.0)))
    y = tl.sum(acc, 0)
    if b_out is not None:
        y += sum_of_products(factors, load_block(b_out, experts, filled, cols, D).to(tl.float32), 0)
    tl.store(out + token * D + cols, y.to(out.dtype.element_ty), cols < D)


@triton.jit(do_not_specialize=["tokens"])
def add_slots(
    parts: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    dlogits: tl.tensor,
    router: tl.tensor,
    out: tl.tensor,
    tokens: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    BACKWARD: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """out[t] = sum_j weight_j * parts[t * K + j], or BACKWARD, their plain sum + dlogits[t] router.

    One program owns tokens x columns.
    """
    STRIPS: tl.constexpr = (D + BN - 1) // BN
    rows = (tl.program_id(0) // STRIPS).to(tl.int64) * BM + tl.arange(0, BM)
    first, ok = tl.program_id(0) % STRIPS * BN, rows < tokens
    cols = first + tl.arange(0, BN)
    acc = tl.zeros((BM, BN), tl.float32)
    if dlogits is not None and E >= BK:
        for e in range(0, E, BK):
            experts = e + tl.arange(0, BK)
            directions = load_operand(router, experts, experts < E, first, BN, D, PRECISION)
            acc = dot(load_block(dlogits, rows, ok, experts, E), directions, acc, PRECISION)
    for j in range(K):
        part = load_block(parts, rows * K + j, ok, cols, D).to(tl.float32)
        if not BACKWARD:
            part *= slot_weights(weights, probs, index, rows * K + j, ok, E, K, False)
        acc += part
    if NORMALIZE and not BACKWARD:
        acc /= chosen_probability(probs, index, rows, ok, E, K)[:, None]
    if dlogits is not None and E < BK:
        acc = _add_router_term(acc, dlogits, router, rows, ok, cols, D, E)
    store_block(out, rows, ok, cols, D, acc)
