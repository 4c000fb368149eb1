"""The backward kernels, apart from dx, which is `experts.project_down`."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import (
    activate,
    dot,
    find_tile,
    gate_value,
    load_block,
    project_in,
    squash,
    store_block,
    token_rows,
)


@triton.jit(do_not_specialize=["n"])
def expert_scores(
    x: tl.tensor,
    dy: tl.tensor,
    w_in: tl.tensor,
    w_out: tl.tensor,
    probs: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    scores: tl.tensor,
    hidden: tl.tensor,
    dpre: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    H: tl.constexpr,
    E: tl.constexpr,
    VISITS: tl.constexpr,
    SPLITS: tl.constexpr,
    GELU: tl.constexpr,
    SCALED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """sum_s scores[s, n, e] = <dy[n], f_e(x[n])>, the router's straight-through gradient.

    One program owns a tile of tokens, one expert and one of SPLITS ranges of h, so no [N, E, h]
    tensor exists. A tile visits E experts, or its own alone. On its own expert it also writes the
    activations `hidden` [N, h] and their inputs' gradient `dpre` [N, 2h], both in grouped order.
    """
    program = tl.program_id(0)
    own, slots, rows, ok = find_tile(program // (VISITS * SPLITS), counts, order, n, E, BM)
    if own < E:
        expert = (own + program // SPLITS % VISITS) % E
        split = program % SPLITS
        SPAN: tl.constexpr = (H + SPLITS * BN - 1) // (SPLITS * BN) * BN
        if D <= BK:
            tokens = load_block(x, rows, ok, tl.arange(0, BK), D)
            upstream = load_block(dy, rows, ok, tl.arange(0, BK), D)
        score = tl.zeros((BM,), tl.float32)
        for first in range(0, SPAN, BN):
            units = split * SPAN + first + tl.arange(0, BN)
            gate, up = tl.zeros((BM, BN), tl.float32), tl.zeros((BM, BN), tl.float32)
            back = tl.zeros((BM, BN), tl.float32)
            for k in range(0, D, BK):
                cols = k + tl.arange(0, BK)
                if D > BK:
                    tokens = load_block(x, rows, ok, cols, D)
                    upstream = load_block(dy, rows, ok, cols, D)
                gate, up = project_in(
                    tokens, w_in, expert, units, cols, gate, up, D, H, GELU, PRECISION
                )
                down = load_block(w_out + expert * D * H, cols, cols < D, units, H)
                back = dot(upstream, down, back, PRECISION)
            value = activate(gate, up, GELU)
            score += tl.sum(value * back, 1)

            if expert == own:
                if SCALED:
                    factor = gate_value(probs, rows, ok, own, E, SCALED)
                    value, back = value * factor, back * factor
                if hidden is not None:
                    store_block(hidden, slots, ok, units, H, value)
                if dpre is not None:
                    _store_dpre(dpre, slots, ok, units, gate, up, back, H, GELU)
        if scores is not None:
            tl.store(scores + (split.to(tl.int64) * n + rows) * E + expert, score, ok)


@triton.jit
def _store_dpre(
    dpre: tl.tensor,
    slots: tl.tensor,
    ok: tl.tensor,
    units: tl.tensor,
    gate: tl.tensor,
    up: tl.tensor,
    back: tl.tensor,
    H: tl.constexpr,
    GELU: tl.constexpr,
) -> None:
    s = squash(gate, GELU)
    if GELU:
        slope = s + 0.3989422804 * gate * tl.exp(-0.5 * gate * gate)
        store_block(dpre, slots, ok, units, H, back * slope)
    else:
        halves = 2 * slots.to(tl.int64)  # [N, 2h] seen as [2N, h]
        store_block(dpre, halves, ok, units, H, back * up * s * (1 + gate * (1 - s)))
        store_block(dpre, halves + 1, ok, units, H, back * gate * s)


@triton.jit
def _gate_gradient(
    scores: tl.tensor,
    dprobs: tl.tensor,
    rows: tl.tensor,
    own: tl.tensor,
    experts: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
    SCALED: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    for split in tl.static_range(SPLITS):
        total += load_block(scores, split * n.to(tl.int64) + rows, own >= 0, experts, E)
    if SCALED:  # the other experts' scores were never written
        total = tl.where(experts[None, :] == own[:, None], total, 0.0)
    if dprobs is not None:
        total += load_block(dprobs, rows, own >= 0, experts, E)
    return total


@triton.jit(do_not_specialize=["n"])
def logit_gradients(
    scores: tl.tensor,
    dprobs: tl.tensor,
    probs: tl.tensor,
    expert: tl.tensor,
    dlogits: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
    SCALED: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
) -> None:
    """dlogits = p * (g - <p, g>) with g = scores + dprobs. One program owns a block of tokens."""
    rows = tl.program_id(0).to(tl.int64) * BM + tl.arange(0, BM)
    own = tl.load(expert + rows, rows < n, other=-1)
    mean = tl.zeros((BM,), tl.float32)
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        g = _gate_gradient(scores, dprobs, rows, own, experts, n, E, SPLITS, SCALED)
        mean += tl.sum(load_block(probs, rows, own >= 0, experts, E) * g, 1)
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        g = _gate_gradient(scores, dprobs, rows, own, experts, n, E, SPLITS, SCALED)
        p = load_block(probs, rows, own >= 0, experts, E)
        store_block(dlogits, rows, rows < n, experts, E, p * (g - mean[:, None]))


@triton.jit(do_not_specialize=["n"])
def weight_gradient(
    a: tl.tensor,
    b: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    A: tl.constexpr,
    B: tl.constexpr,
    A_GROUPED: tl.constexpr,
    B_GROUPED: tl.constexpr,
    E: tl.constexpr,
    GROUPS: tl.constexpr,
    SPLITS: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """sum_s out[s, g] = a[tokens of g]' b[tokens of g], for a [N, A] and b [N, B].

    A group is one expert, or all of them when GROUPS is 1. One program owns a block of one
    group's result over one of SPLITS ranges of its tokens.
    """
    DOWN: tl.constexpr = (A + BM - 1) // BM
    ACROSS: tl.constexpr = (B + BN - 1) // BN
    program = tl.program_id(0)
    i = program // ACROSS % DOWN * BM + tl.arange(0, BM)
    j = program % ACROSS * BN + tl.arange(0, BN)
    matrix = program // (DOWN * ACROSS)
    group, split = matrix % GROUPS, matrix // GROUPS

    experts = tl.arange(0, triton.next_power_of_2(E))
    sizes = tl.load(counts + experts, experts < E, other=0).to(tl.int32)
    start = tl.sum(tl.where(experts < group, sizes, 0))
    size = tl.sum(tl.where(experts % GROUPS == group, sizes, 0))
    span = tl.cdiv(size, SPLITS * BK) * BK
    end = start + tl.minimum(size, (split + 1) * span)

    acc = tl.zeros((BM, BN), tl.float32)
    for first in range(start + split * span, end, BK):
        slots = first + tl.arange(0, BK)
        rows, ok = token_rows(order, slots, end, n)
        left = load_block(a, slots if A_GROUPED else rows, ok, i, A)
        right = load_block(b, slots if B_GROUPED else rows, ok, j, B)
        acc = dot(tl.trans(left), right, acc, PRECISION)
    store_block(out + matrix.to(tl.int64) * A * B, i, i < A, j, B, acc)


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
