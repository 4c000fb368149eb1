"""The experts' backward kernels, apart from dx, which is `experts.project_down`."""

import triton
import triton.language as tl

from shmoe_kernels.triton._units import (
    activate,
    load_units,
    new_sums,
    pre_activations,
    project_in,
    store_units,
)
from shmoe_kernels.triton.blocks import (
    dot,
    find_tile,
    load_block,
    load_operand,
    load_row,
    load_weights,
    slots_at,
    store_block,
    token_of,
)
from shmoe_kernels.triton.gates import nan_if_unknown, slot_expert, slot_weights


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
    VISITS: tl.constexpr,
    SPLITS: tl.constexpr,
    ACT: tl.constexpr,
    IN_TRANSPOSED: tl.constexpr,
    OUT_TRANSPOSED: tl.constexpr,
    NORMALIZE: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """sum_s scores[s, t, e] = <dy[t], f_e(x[t])>, the gradient of token t's weight on expert e.

    One program owns a tile of slots, one expert and one of SPLITS ranges of h, so no [N, E, h]
    tensor exists. A tile visits E experts, or its own alone. On its own expert it also writes the
    weighted activations `hidden` [n, h] and their inputs' gradient `dpre` [n, 2h], both in grouped
    order. With a caller's `weights` the scores are [s, slot]. Without `order` the tiles are plain
    runs of tokens.
    """
    program = tl.program_id(0)
    tile = program // (VISITS * SPLITS)
    if order is None:
        places = tile.to(tl.int64) * BM + tl.arange(0, BM)
        own, slots, ok = tl.zeros((), tl.int64), places, places < n
    else:
        own, places, slots, ok = find_tile(tile, counts, order, n, E, BM)
    if own < E:
        rows, expert = token_of(slots, K), (own + program // SPLITS % VISITS) % E
        split = program % SPLITS
        SPAN: tl.constexpr = (H + SPLITS * BN - 1) // (SPLITS * BN) * BN
        if D <= BK:
            tokens = load_block(x, rows, ok, tl.arange(0, BK), D)
            upstream = load_block(dy, rows, ok, tl.arange(0, BK), D)
        IS_ONE: tl.constexpr = K == 1 and NORMALIZE
        if not IS_ONE:
            weight = slot_weights(weights, probs, index, slots, ok, E, K, NORMALIZE)
        score = tl.zeros((BM,), tl.float32)
        for offset in range(0, SPAN, BN):
            first = split * SPAN + offset
            units = first + tl.arange(0, BN)
            gate, up = new_sums(BM, BN, ACT)
            back = tl.zeros((BM, BN), tl.float32)
            for k in range(0, D, BK):
                cols = k + tl.arange(0, BK)
                if D > BK:
                    tokens = load_block(x, rows, ok, cols, D)
                    upstream = load_block(dy, rows, ok, cols, D)
                if kept is None:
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
                        IN_TRANSPOSED,
                        PRECISION,
                    )
                down = load_weights(
                    w_out, s_out, expert, k, first, BK, BN, D, H, not OUT_TRANSPOSED, PRECISION
                )
                back = dot(upstream, down.to(upstream.dtype), back, PRECISION)
            if kept is None:
                gates, ups = pre_activations(gate, up, b_in, expert, first, H, ACT)
            else:
                gates, ups = load_units(kept, places, ok, first, BN, H, ACT)
            value, by_gate, by_up = activate(gates, ups, ACT)
            score += tl.sum(value * back, 1)
            if D > BK:  # the next pass clears sums in tensor memory that other warps may still read
                tl.debug_barrier()

            # Without scores, a run-time branch would hold every read of the sums, which Triton 3.6
            # fails to compile for tensor memory.
            if VISITS == 1 or expert == own:
                if not IS_ONE:
                    value, back = value * weight, back * weight
                if hidden is not None:
                    store_block(hidden, places, ok, units, H, value)
                if dpre is not None:
                    store_units(dpre, places, ok, first, back * by_gate, back * by_up, H, ACT)
        if scores is not None:
            if b_out is not None and split == 0:
                for k in range(0, D, BK):
                    columns = k + tl.arange(0, BK)
                    bias = load_row(b_out, expert, columns, D)
                    score += tl.sum(load_block(dy, rows, ok, columns, D).to(tl.float32) * bias, 1)
            if weights is None:
                tl.store(scores + (split.to(tl.int64) * (n // K) + rows) * E + expert, score, ok)
            else:
                tl.store(scores + split.to(tl.int64) * n + slots, score, ok)


@triton.jit
def _places_of(
    expert: tl.tensor, counts: tl.tensor, E: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The first of its places, and how many it has."""
    experts = tl.arange(0, triton.next_power_of_2(E))
    sizes = tl.load(counts + experts, experts < E, other=0).to(tl.int32)
    return tl.sum(tl.where(experts < expert, sizes, 0)), tl.sum(
        tl.where(experts == expert, sizes, 0)
    )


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
    for split in tl.static_range(SPLITS):
        total += tl.load(scores + split * n.to(tl.int64) + slots, filled, other=0.0)
    tl.store(dweights + slots, total, slots < n)


@triton.jit(do_not_specialize=["n"])
def weight_gradient(
    a: tl.tensor,
    b: tl.tensor,
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    A: tl.constexpr,
    B: tl.constexpr,
    A_GROUPED: tl.constexpr,
    B_GROUPED: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    GROUPS: tl.constexpr,
    SPLITS: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """sum_s out[s, g] = a[slots of g]' b[slots of g], for a [., A] and b [., B].

    Each has a row for each token, or is GROUPED. A group is an expert's slots, or without `order`
    all the unmasked tokens. One program owns a block of one group's result over one of SPLITS
    ranges of its slots.
    """
    DOWN: tl.constexpr = (A + BM - 1) // BM
    ACROSS: tl.constexpr = (B + BN - 1) // BN
    program = tl.program_id(0)
    first_i, first_j = program // ACROSS % DOWN * BM, program % ACROSS * BN
    matrix = program // (DOWN * ACROSS)
    group, split = matrix % GROUPS, matrix // GROUPS

    if order is None:
        start, size = 0, n // K
    else:
        start, size = _places_of(group, counts, E)
    span = tl.cdiv(size, SPLITS * BK) * BK
    end = start + tl.minimum(size, (split + 1) * span)

    acc = tl.zeros((BM, BN), tl.float32)
    for first in range(start + split * span, end, BK):
        places = first + tl.arange(0, BK)
        if order is None:
            rows = places.to(tl.int64)
            _, ok = slot_expert(index, rows * K, places < end, E)
        else:
            slots, ok = slots_at(order, places, end, n)
            rows = token_of(slots, K)
        left = load_operand(a, places if A_GROUPED else rows, ok, first_i, BM, A, PRECISION)
        right = load_operand(b, places if B_GROUPED else rows, ok, first_j, BN, B, PRECISION)
        acc = dot(tl.trans(left), right, acc, PRECISION)
    i, j = first_i + tl.arange(0, BM), first_j + tl.arange(0, BN)
    store_block(out + matrix.to(tl.int64) * A * B, i, i < A, j, B, acc)


@triton.jit(do_not_specialize=["n"])
def bias_gradient(
    a: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    A: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
) -> None:
    """out[e] = the sum over e's slots of a's rows, for a [., A].

    With `weights` it has a row for each token, which they weigh. Otherwise it is in grouped order.
    One program owns an expert and a strip of columns.
    """
    STRIPS: tl.constexpr = (A + BN - 1) // BN
    expert, columns = tl.program_id(0) // STRIPS, tl.program_id(0) % STRIPS * BN + tl.arange(0, BN)
    start, size = _places_of(expert, counts, E)
    acc = tl.zeros((BM, BN), tl.float32)
    for first in range(start, start + size, BM):
        places = first + tl.arange(0, BM)
        slots, ok = slots_at(order, places, start + size, n)
        if weights is None:
            acc += load_block(a, places, ok, columns, A).to(tl.float32)
        else:
            weight = tl.load(weights + slots, ok, other=0.0)[:, None]
            acc += weight * load_block(a, token_of(slots, K), ok, columns, A).to(tl.float32)
    tl.store(out + expert.to(tl.int64) * A + columns, tl.sum(acc, 0), columns < A)


@triton.jit
def _add_splits(
    partials: tl.tensor,
    out: tl.tensor,
    block: tl.tensor,
    SHAPE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    if partials is not None:
        at = block.to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
        ok = at < SHAPE[1]
        total = tl.zeros((BLOCK,), tl.float32)
        for split in range(SHAPE[0]):
            total += tl.load(partials + split * SHAPE[1] + at, ok, other=0.0)
        tl.store(out + at, total.to(out.dtype.element_ty), ok)


@triton.jit
def add_partials(
    router_partials: tl.tensor,
    in_partials: tl.tensor,
    out_partials: tl.tensor,
    drouter: tl.tensor,
    dw_in: tl.tensor,
    dw_out: tl.tensor,
    ROUTER: tl.constexpr,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Adds each weight gradient's float32 partials, of shape (splits, size), in a fixed order.

    One program owns the same block of elements in each of the three.
    """
    _add_splits(router_partials, drouter, tl.program_id(0), ROUTER, BLOCK)
    _add_splits(in_partials, dw_in, tl.program_id(0), IN, BLOCK)
    _add_splits(out_partials, dw_out, tl.program_id(0), OUT, BLOCK)
