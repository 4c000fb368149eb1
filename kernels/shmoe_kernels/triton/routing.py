"""The router's kernels: each token's probabilities and best experts, and the logits' gradient."""

import triton
import triton.language as tl

from shmoe_kernels import interface
from shmoe_kernels.triton.blocks import (
    dot,
    load_block,
    load_transposed,
    store_block,
    sum_of_products,
)
from shmoe_kernels.triton.choosing import (
    are_different_experts,
    best_groups,
    in_groups,
    next_best,
    two_best_of_groups,
)
from shmoe_kernels.triton.slots import slot_expert
from shmoe_kernels.triton.sorting import sort_block, store_histogram

LEAST_SCORE = tl.constexpr(interface.LEAST_SCORE)


@triton.jit
def _tokens_of(
    block: tl.tensor, mask: tl.tensor, tokens: tl.tensor, BM: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Its rows, those that exist, and those of them that are not masked."""
    rows = block.to(tl.int64) * BM + tl.arange(0, BM)
    inside = rows < tokens
    kept = inside
    if mask is not None:
        kept = tl.load(mask + rows, inside, other=0) != 0
    return rows, inside, kept


@triton.jit
def _product(
    x: tl.tensor,
    router: tl.tensor,
    rows: tl.tensor,
    kept: tl.tensor,
    experts: tl.tensor,
    first: tl.tensor,
    SPAN: tl.constexpr,
    D: tl.constexpr,
    E: tl.constexpr,
    PRECISION: tl.constexpr,
    BK: tl.constexpr,
) -> tl.tensor:
    """x[rows] router[experts]', over the SPAN columns from `first` on."""
    acc = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    for offset in range(0, SPAN, BK):
        k = first + offset
        weights = load_transposed(router, experts, experts < E, k, BK, D, PRECISION)
        acc = dot(load_block(x, rows, kept, k + tl.arange(0, BK), D), weights, acc, PRECISION)
    return acc


@triton.jit(do_not_specialize=["tokens"])
def router_logits(
    x: tl.tensor,
    router: tl.tensor,
    mask: tl.tensor,
    partials: tl.tensor,
    tokens: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """sum_s partials[s] = x router'. One program owns tokens x experts over one of SPLITS ranges
    of d, so that even one token's router is read by many."""
    STRIPS: tl.constexpr = (E + BE - 1) // BE
    SPAN: tl.constexpr = (D + SPLITS * BK - 1) // (SPLITS * BK) * BK
    program = tl.program_id(0)
    rows, inside, kept = _tokens_of(program // (STRIPS * SPLITS), mask, tokens, BM)
    experts, split = program // SPLITS % STRIPS * BE + tl.arange(0, BE), program % SPLITS
    acc = _product(x, router, rows, kept, experts, split * SPAN, SPAN, D, E, PRECISION, BK)
    store_block(partials, split.to(tl.int64) * tokens + rows, inside, experts, E, acc)


@triton.jit
def _logits(
    held: tl.tensor,
    partials: tl.tensor,
    rows: tl.tensor,
    tokens: tl.tensor,
    first: tl.tensor,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
) -> tl.tensor:
    """Those of a block of experts, and -inf past the last. One block of all stays in registers."""
    experts = first + tl.arange(0, held.shape[1])
    if held.shape[1] < E:
        held = _add_partials(partials, rows, rows < tokens, tokens, experts, E, SPLITS)
    return tl.where((experts < E)[None, :], held, float("-inf"))


@triton.jit
def _add_partials(
    partials: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    tokens: tl.tensor,
    experts: tl.tensor,
    E: tl.constexpr,
    SPLITS: tl.constexpr,
) -> tl.tensor:
    """The sum over s of partials[s, rows, experts]."""
    total = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    for split in tl.static_range(SPLITS):
        total += load_block(partials, split * tokens.to(tl.int64) + rows, ok, experts, E)
    return total


@triton.jit
def _scores(
    logits: tl.tensor, top: tl.tensor, total: tl.tensor, SIGMOID: tl.constexpr
) -> tl.tensor:
    """A softmax takes each row's largest logit and the sum of exp(logit - top)."""
    if SIGMOID:
        scores = tl.sigmoid(logits)
        scores = tl.where(scores < LEAST_SCORE, LEAST_SCORE, scores)
    else:
        scores = tl.exp(logits - top[:, None]) / total[:, None]
    return scores


@triton.jit
def _ranks(
    logits: tl.tensor,
    top: tl.tensor,
    total: tl.tensor,
    bias: tl.tensor,
    experts: tl.tensor,
    E: tl.constexpr,
    SIGMOID: tl.constexpr,
) -> tl.tensor:
    """The scores plus any bias."""
    ranks = _scores(logits, top, total, SIGMOID)
    if bias is not None:
        ranks += tl.load(bias + experts, experts < E, other=0.0)[None, :]
    return ranks


@triton.jit(do_not_specialize=["tokens"])
def route(
    x: tl.tensor,
    router: tl.tensor,
    partials: tl.tensor,
    mask: tl.tensor,
    bias: tl.tensor,
    given: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    histogram: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    tokens: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    NUM_GROUPS: tl.constexpr,
    TOP_GROUPS: tl.constexpr,
    SPLITS: tl.constexpr,
    SLOTS: tl.constexpr,
    SIGMOID: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """probs = softmax or sigmoid(x router'), and index = the K largest of probs + bias, a tie
    going to the lowest. They lie in the TOP_GROUPS best groups, or else are `given`. More than BE
    experts need `router_logits`' partials.

    One program owns a block of BM tokens. At K = 1 those are a block of slots too, so it can fill
    `sorting.count`'s histogram. Given `order`, it is the only program, and sorts its own slots.
    """
    rows, inside, kept = _tokens_of(tl.program_id(0), mask, tokens, BM)
    if partials is None:
        held = _product(x, router, rows, kept, tl.arange(0, BE), 0, D, D, E, PRECISION, BK)
    else:
        held = _add_partials(partials, rows, rows < tokens, tokens, tl.arange(0, BE), E, SPLITS)

    top, total = tl.full((BM,), float("-inf"), tl.float32), tl.zeros((BM,), tl.float32)
    if not SIGMOID:
        for first in range(0, E, BE):
            logits = _logits(held, partials, rows, tokens, first, E, SPLITS)
            new_top = tl.maximum(top, tl.max(logits, 1))
            total = total * tl.exp(top - new_top) + tl.sum(tl.exp(logits - new_top[:, None]), 1)
            top = new_top
    if given is not None:
        is_usable = are_different_experts(given, rows, kept, E, K)
    for first in range(0, E, BE):
        p = _scores(_logits(held, partials, rows, tokens, first, E, SPLITS), top, total, SIGMOID)
        if given is not None:
            p = tl.where(is_usable[:, None], p, float("nan"))
        experts = first + tl.arange(0, BE)
        store_block(probs, rows, inside, experts, E, tl.where(kept[:, None], p, 0.0))

    SIZE: tl.constexpr = E // NUM_GROUPS
    LIMITED: tl.constexpr = TOP_GROUPS < NUM_GROUPS
    if LIMITED:
        tops = tl.full((BM, triton.next_power_of_2(NUM_GROUPS)), float("-inf"), tl.float32)
        seconds = tops
        for first in range(0, E, BE):
            logits = _logits(held, partials, rows, tokens, first, E, SPLITS)
            ranks = _ranks(logits, top, total, bias, first + tl.arange(0, BE), E, SIGMOID)
            tops, seconds = two_best_of_groups(tops, seconds, ranks, first, E, SIZE)
        open_groups = best_groups(tops + seconds if SIZE > 1 else tops, NUM_GROUPS, TOP_GROUPS)

    last, last_expert = tl.full((BM,), float("inf"), tl.float32), tl.full((BM,), -1, tl.int32)
    for j in range(K):
        rank, best = tl.full((BM,), float("-inf"), tl.float32), tl.full((BM,), E, tl.int32)
        if given is not None:
            best = tl.where(is_usable, tl.load(given + rows * K + j, kept, other=0).to(tl.int32), j)
        else:
            for first in range(0, E, BE):
                experts = first + tl.arange(0, BE)
                ranks = _logits(held, partials, rows, tokens, first, E, SPLITS)
                if LIMITED or bias is not None:  # logits still differ where scores round to a tie
                    ranks = _ranks(ranks, top, total, bias, experts, E, SIGMOID)
                may = (experts < E)[None, :]
                if LIMITED:
                    may = may & in_groups(open_groups, experts, E, SIZE)
                local, lowest = next_best(ranks, may, experts, last, last_expert, E)
                better = (local > rank) | (best == E)
                rank, best = tl.where(better, local, rank), tl.where(better, lowest, best)
        tl.store(index + rows * K + j, tl.where(kept, best, -1), inside)
        last, last_expert = rank, best
    if histogram is not None:
        store_histogram(histogram, tl.where(kept, last_expert, E), inside, E, BE)
    if order is not None:
        tl.debug_barrier()  # other warps wrote parts of the index
        sort_block(index, counts, order, tokens * K, E, SLOTS)


@triton.jit
def _chosen_gradients(
    scores: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    tokens: tl.tensor,
    E: tl.constexpr,
    K: tl.constexpr,
    SPLITS: tl.constexpr,
    NORMALIZE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """Each token's experts, and the gradients of their probabilities, from scores [s, slot]."""
    js = tl.arange(0, triton.next_power_of_2(K))[None, :]
    slots = rows[:, None] * K + js
    chosen, filled = slot_expert(index, slots, ok[:, None] & (js < K), E)
    total = tl.zeros(slots.shape, tl.float32)
    for split in range(SPLITS):
        total += tl.load(scores + split * K * tokens.to(tl.int64) + slots, filled, other=0.0)
    if NORMALIZE:  # w = t / sum(t) turns scores s into (s - <w, s>) / sum(t)
        t = tl.load(probs + rows[:, None] * E + chosen, filled, other=0.0)
        divisor = tl.where(ok, tl.sum(t, 1), 1.0)[:, None]
        total = (total - sum_of_products(tl.div_rn(t, divisor), total, 1)[:, None]) / divisor
    return chosen.to(tl.int32), total


@triton.jit
def _spread(chosen: tl.tensor, values: tl.tensor, experts: tl.tensor, K: tl.constexpr) -> tl.tensor:
    """Each token's values in the columns of its chosen experts, and 0 in the others."""
    js = tl.arange(0, chosen.shape[1])[None, :]
    total = tl.zeros((chosen.shape[0], experts.shape[0]), tl.float32)
    for j in range(K):
        expert = tl.sum(tl.where(js == j, chosen, 0), 1)[:, None]
        value = tl.sum(tl.where(js == j, values, 0.0), 1)[:, None]
        total = tl.where(experts[None, :] == expert, value, total)
    return total


@triton.jit(do_not_specialize=["tokens"])
def logit_gradients(
    scores: tl.tensor,
    dprobs: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    dlogits: tl.tensor,
    tokens: tl.tensor,
    E: tl.constexpr,
    K: tl.constexpr,
    SPLITS: tl.constexpr,
    SWITCH: tl.constexpr,
    NORMALIZE: tl.constexpr,
    SIGMOID: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
) -> None:
    """dlogits = p * (g - <p, g>), or for sigmoids p * (1 - p) * g, where g is dprobs plus what the
    gate makes of the scores.

    One program owns a block of tokens.
    """
    rows = tl.program_id(0).to(tl.int64) * BM + tl.arange(0, BM)
    ok = tl.load(index + rows * K, rows < tokens, other=-1) >= 0
    if SWITCH:  # only the chosen experts have scores
        chosen, values = _chosen_gradients(
            scores, probs, index, rows, ok, tokens, E, K, SPLITS, NORMALIZE
        )
    mean = tl.zeros((BM,), tl.float32)
    for writing in tl.static_range(1 if SIGMOID else 0, 2):
        for first in range(0, E, BE):
            experts = first + tl.arange(0, BE)
            p = load_block(probs, rows, ok, experts, E)
            if SWITCH:
                g = _spread(chosen, values, experts, K)
            else:
                g = _add_partials(scores, rows, ok, tokens, experts, E, SPLITS)
            if dprobs is not None:
                g += load_block(dprobs, rows, ok, experts, E)
            if writing:
                shared = p * g if SIGMOID else mean[:, None]
                store_block(dlogits, rows, rows < tokens, experts, E, p * (g - shared))
            else:
                mean += sum_of_products(p, g, 1)
