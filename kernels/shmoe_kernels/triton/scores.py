"""The backward pass through the hidden units. It gives the slots' scores, and what the gradients
of x and of the weights are made from."""

import triton
import triton.language as tl

from shmoe_kernels.triton.adapters import first_sums, first_unit_sums
from shmoe_kernels.triton.blocks import (
    dot,
    in_parts,
    load_block,
    load_row,
    project,
    store_block,
    sum_of_products,
)
from shmoe_kernels.triton.gates import nan_if_unknown, slot_weights
from shmoe_kernels.triton.slots import find_tile, slot_expert, token_of, visited_tile
from shmoe_kernels.triton.units import (
    activate,
    load_units,
    pre_activations,
    project_in,
    store_units,
)


@triton.jit
def _store_own(
    hidden: tl.tensor,
    dpre: tl.tensor,
    places: tl.tensor,
    ok: tl.tensor,
    first: tl.tensor,
    units: tl.tuple,
    back: tl.tensor,
    weight: tl.tensor,
    H: tl.constexpr,
    ACT: tl.constexpr,
) -> None:
    """The weighted activations, and their inputs' gradient. `units` are `activate`'s results."""
    value, by_gate, by_up = units
    if weight is not None:
        value, back = value * weight, back * weight
    if hidden is not None:
        store_block(hidden, places, ok, first + tl.arange(0, value.shape[1]), H, value)
    if dpre is not None:
        store_units(dpre, places, ok, first, back * by_gate, back * by_up, H, ACT)


@triton.jit
def _bias_score(
    dy: tl.tensor,
    b_out: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    expert: tl.tensor,
    D: tl.constexpr,
) -> tl.tensor:
    """<dy[rows], b_out[expert]>."""
    score = tl.zeros(rows.shape, tl.float32)
    for k in range(0, D, 32):
        columns = k + tl.arange(0, 32)
        bias = load_row(b_out, expert, columns, D)
        score += sum_of_products(load_block(dy, rows, ok, columns, D).to(tl.float32), bias, 1)
    return score


@triton.jit(do_not_specialize=["n"])
def kept_scores(
    dy: tl.tensor,
    w_out: tl.tensor,
    s_out: tl.tensor,
    b_out: tl.tensor,
    low_dy: tl.tensor,
    out_a: tl.tensor,
    kept: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    scores: tl.tensor,
    hidden: tl.tensor,
    dpre: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    OUT_RANK: tl.constexpr,
    ACT: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    OUT_TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    BAND: tl.constexpr,
) -> None:
    """sum_s scores[s, slot] = <dy[t], f_e(x[t])>, from the pre-activations that were `kept`.

    It also writes the weighted activations `hidden` [n, h] and their inputs' gradient `dpre`
    [n, 2h], both in grouped order. One program owns a tile of slots and strip s of the units.
    """
    STRIPS: tl.constexpr = (H + BN - 1) // BN
    program = tl.program_id(0)
    expert, places, slots, ok, strip = find_tile(program, counts, order, n, E, BM, STRIPS, BAND)
    if expert < E:
        rows, first = token_of(slots, K), strip * BN
        score = tl.zeros((BM,), tl.float32)
        if (scores is not None and b_out is not None) and strip == 0:
            score = _bias_score(dy, b_out, rows, ok, expert, D)
        back = project(
            dy,
            rows,
            ok,
            w_out,
            s_out,
            expert,
            first,
            first_sums(low_dy, places, ok, out_a, expert, first, BN, OUT_RANK, H, PRECISION),
            BK,
            D,
            H,
            READ,
            FORMAT,
            not OUT_TRANSPOSED,
            PRECISION,
        )
        weight = slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
        PART: tl.constexpr = 16
        parts = in_parts(back, PART)
        for i in tl.static_range(len(parts)):
            at = first + i * PART
            gates, ups = load_units(kept, places, ok, at, parts[i].shape[1], H, ACT)
            units = activate(gates, ups, ACT)
            score += sum_of_products(units[0], parts[i], 1)
            _store_own(hidden, dpre, places, ok, at, units, parts[i], weight, H, ACT)
        if scores is not None:
            tl.store(scores + strip.to(tl.int64) * n + slots, score, ok)


@triton.jit(do_not_specialize=["n"])
def expert_scores(
    x: tl.tensor,
    dy: tl.tensor,
    w_in: tl.tensor,
    w_out: tl.tensor,
    s_in: tl.tensor,
    b_in: tl.tensor,
    s_out: tl.tensor,
    b_out: tl.tensor,
    low_x: tl.tensor,
    in_b: tl.tensor,
    low_dy: tl.tensor,
    out_a: tl.tensor,
    weights: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    scores: tl.tensor,
    hidden: tl.tensor,
    dpre: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    IN_RANK: tl.constexpr,
    OUT_RANK: tl.constexpr,
    VISITS: tl.constexpr,
    SPLITS: tl.constexpr,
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
    """As `kept_scores`, but it recomputes the pre-activations, and so can score any expert.

    One program owns a tile of slots, one expert and one of SPLITS ranges of h, so no [N, E, h]
    tensor exists. A tile visits its own expert alone, or all E, and the scores are then [s, t, e].
    Without `order` the tiles are plain runs of tokens.
    """
    program = tl.program_id(0)
    own, places, slots, ok = visited_tile(program // (VISITS * SPLITS), counts, order, n, E, BM)
    if own < E:
        visit, split = program // SPLITS % VISITS, program % SPLITS
        rows, expert = token_of(slots, K), (own + visit) % E
        lows = places.to(tl.int64) * VISITS + visit
        PART: tl.constexpr = 32
        SPAN: tl.constexpr = (H + SPLITS * BN - 1) // (SPLITS * BN) * BN
        if D <= BK:
            tokens = load_block(x, rows, ok, tl.arange(0, BK), D)
            upstream = load_block(dy, rows, ok, tl.arange(0, BK), D)
        if K == 1 and NORMALIZE:
            weight: tl.constexpr = None  # it is 1
        else:
            weight = slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
        score = tl.zeros((BM,), tl.float32)
        for offset in range(0, SPAN, BN):
            first = split * SPAN + offset
            gate, up = first_unit_sums(
                low_x, lows, ok, in_b, expert, first, BN, IN_RANK, H, ACT, PRECISION
            )
            back = first_sums(low_dy, lows, ok, out_a, expert, first, BN, OUT_RANK, H, PRECISION)
            for k in range(0, D, BK):
                cols = k + tl.arange(0, BK)
                if D > BK:
                    tokens = load_block(x, rows, ok, cols, D)
                    upstream = load_block(dy, rows, ok, cols, D)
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
                down = READ(
                    w_out,
                    s_out,
                    FORMAT,
                    expert,
                    k,
                    first,
                    BK,
                    BN,
                    D,
                    H,
                    not OUT_TRANSPOSED,
                    PRECISION,
                )
                back = dot(upstream, down.to(upstream.dtype), back, PRECISION)
            gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
            parts = in_parts(gates, PART), in_parts(ups, PART), in_parts(back, PART)
            for i in tl.static_range(len(parts[0])):
                units, slopes = activate(parts[0][i], parts[1][i], ACT), parts[2][i]
                score += sum_of_products(units[0], slopes, 1)
                if D > BK:  # the next pass clears sums in tensor memory that others may still read
                    tl.debug_barrier()

                # Without scores, a run-time branch would hold every read of the sums, which Triton
                # 3.6 fails to compile for tensor memory.
                if VISITS == 1 or expert == own:
                    at = first + i * PART
                    _store_own(hidden, dpre, places, ok, at, units, slopes, weight, H, ACT)
        if scores is not None:
            if b_out is not None and split == 0:
                score += _bias_score(dy, b_out, rows, ok, expert, D)
            if VISITS == 1:
                tl.store(scores + split.to(tl.int64) * n + slots, score, ok)
            else:
                tl.store(scores + (split.to(tl.int64) * (n // K) + rows) * E + expert, score, ok)


@triton.jit(do_not_specialize=["n"])
def add_scores(
    scores: tl.tensor,
    index: tl.tensor,
    dweights: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """dweights[slot] = sum_s scores[s, slot], or 0 if it is empty. One program owns BLOCK slots."""
    slots = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    _, filled = slot_expert(index, slots, slots < n, E)
    total = nan_if_unknown(index, slots, slots < n, E)
    for split in range(SPLITS):
        total += tl.load(scores + split * n.to(tl.int64) + slots, filled, other=0.0)
    tl.store(dweights + slots, total, slots < n)
