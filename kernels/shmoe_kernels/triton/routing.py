"""The router's kernels: each token's probabilities and best experts, and the logits' gradient."""

import triton
import triton.language as tl

from shmoe_kernels import interface
from shmoe_kernels.triton.blocks import dot, load_block, load_transposed, store_block
from shmoe_kernels.triton.gates import chosen_probability, slot_expert
from shmoe_kernels.triton.sorting import store_histogram

LEAST_SCORE = tl.constexpr(interface.LEAST_SCORE)


@triton.jit
def _logits(
    x: tl.tensor,
    router: tl.tensor,
    rows: tl.tensor,
    kept: tl.tensor,
    experts: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    PRECISION: tl.constexpr,
    BK: tl.constexpr,
) -> tl.tensor:
    logits = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    for k in range(0, D, BK):
        weights = load_transposed(router, experts, experts < E, k, BK, D, PRECISION)
        logits = dot(load_block(x, rows, kept, k + tl.arange(0, BK), D), weights, logits, PRECISION)
    return tl.where((experts < E)[None, :], logits, float("-inf"))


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


@triton.jit(do_not_specialize=["tokens"])
def route(
    x: tl.tensor,
    router: tl.tensor,
    mask: tl.tensor,
    bias: tl.tensor,
    probs: tl.tensor,
    index: tl.tensor,
    histogram: tl.tensor,
    tokens: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    SIGMOID: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """probs = softmax or sigmoid(x router'), and index = the K largest of probs + bias, a tie
    going to the lowest.

    One program owns a block of BM tokens. At K = 1 those are a block of slots too, so it does
    `sorting.count`'s job. With more than BE experts, each pass over the logits recomputes them.
    """
    rows = tl.program_id(0).to(tl.int64) * BM + tl.arange(0, BM)
    inside = rows < tokens
    kept = inside
    if mask is not None:
        kept = tl.load(mask + rows, inside, other=0) != 0

    top, total = tl.full((BM,), float("-inf"), tl.float32), tl.zeros((BM,), tl.float32)
    logits = tl.zeros((BM, BE), tl.float32)
    if not SIGMOID:
        for first in range(0, E, BE):
            logits = _logits(x, router, rows, kept, first + tl.arange(0, BE), D, E, PRECISION, BK)
            new_top = tl.maximum(top, tl.max(logits, 1))
            total = total * tl.exp(top - new_top) + tl.sum(tl.exp(logits - new_top[:, None]), 1)
            top = new_top
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        if E > BE or SIGMOID:
            logits = _logits(x, router, rows, kept, experts, D, E, PRECISION, BK)
        p = _scores(logits, top, total, SIGMOID)
        store_block(probs, rows, inside, experts, E, tl.where(kept[:, None], p, 0.0))

    last, last_expert = tl.full((BM,), float("inf"), tl.float32), tl.full((BM,), -1, tl.int32)
    for j in range(K):
        rank, best = tl.full((BM,), float("-inf"), tl.float32), tl.full((BM,), E, tl.int32)
        for first in range(0, E, BE):
            experts = first + tl.arange(0, BE)
            if E > BE:
                logits = _logits(x, router, rows, kept, experts, D, E, PRECISION, BK)
            ranks = logits  # they still differ where scores round to a tie
            if bias is not None:
                ranks = _scores(logits, top, total, SIGMOID)
                ranks += tl.load(bias + experts, experts < E, other=0.0)[None, :]
            local, lowest = _next_best(ranks, experts, last, last_expert, E)
            better = (local > rank) | (best == E)
            rank, best = tl.where(better, local, rank), tl.where(better, lowest, best)
        tl.store(index + rows * K + j, tl.where(kept, best, -1), inside)
        last, last_expert = rank, best
    if K == 1:
        store_histogram(histogram, tl.where(kept, last_expert, E), inside, E, BE)


@triton.jit
def _next_best(
    ranks: tl.tensor, experts: tl.tensor, last: tl.tensor, last_expert: tl.tensor, E: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The largest rank that comes after the last one chosen, and its expert, or E if none does."""
    ranks = tl.where(ranks == ranks, ranks, float("inf"))  # a NaN needs some place in the order
    tied = (ranks == last[:, None]) & (experts[None, :] > last_expert[:, None])
    remains = ((ranks < last[:, None]) | tied) & (experts < E)[None, :]
    top = tl.max(tl.where(remains, ranks, float("-inf")), 1)
    return top, tl.min(tl.where(remains & (ranks == top[:, None]), experts[None, :], E), 1)


@triton.jit
def _gate_gradient(
    scores: tl.tensor,
    dprobs: tl.tensor,
    index: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    experts: tl.tensor,
    shift: tl.tensor,
    divisor: tl.tensor,
    tokens: tl.tensor,
    E: tl.constexpr,
    K: tl.constexpr,
    SPLITS: tl.constexpr,
    SCALED: tl.constexpr,
) -> tl.tensor:
    total = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    scored = ok[:, None] & (experts < E)[None, :]
    if SCALED:  # only the chosen experts have scores
        chosen = tl.zeros(total.shape, tl.int1)
        for j in range(K):
            chosen |= experts[None, :] == tl.load(index + rows * K + j, ok, other=-1)[:, None]
        scored &= chosen
    for split in tl.static_range(SPLITS):
        at = (split * tokens.to(tl.int64) + rows)[:, None] * E + experts[None, :]
        total += tl.load(scores + at, scored, other=0.0)
    if SCALED:
        total = tl.where(scored, (total - shift[:, None]) / divisor[:, None], 0.0)
    if dprobs is not None:
        total += load_block(dprobs, rows, ok, experts, E)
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
    SCALED: tl.constexpr,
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
    shift, divisor = tl.zeros((BM,), tl.float32), tl.full((BM,), 1.0, tl.float32)
    if SCALED and NORMALIZE:  # w = t / sum(t) turns scores s into (s - <w, s>) / sum(t)
        divisor = chosen_probability(probs, index, rows, ok, E, K)
        for j in range(K):
            expert, filled = slot_expert(index, rows * K + j, ok, E)
            at, score = rows * E + expert, tl.zeros((BM,), tl.float32)
            for split in tl.static_range(SPLITS):
                score += tl.load(scores + split * tokens.to(tl.int64) * E + at, filled, other=0.0)
            shift += tl.div_rn(tl.load(probs + at, filled, other=0.0), divisor) * score

    mean = tl.zeros((BM,), tl.float32)
    for writing in tl.static_range(1 if SIGMOID else 0, 2):
        for first in range(0, E, BE):
            experts = first + tl.arange(0, BE)
            p = load_block(probs, rows, ok, experts, E)
            g = _gate_gradient(
                scores,
                dprobs,
                index,
                rows,
                ok,
                experts,
                shift,
                divisor,
                tokens,
                E,
                K,
                SPLITS,
                SCALED,
            )
            if writing:
                shared = p * g if SIGMOID else mean[:, None]
                store_block(dlogits, rows, rows < tokens, experts, E, p * (g - shared))
            else:
                mean += tl.sum(p * g, 1)
