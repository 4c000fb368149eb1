"""Kernels that choose each token's expert and group the tokens by a stable counting sort."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import dot, load_block, store_block


@triton.jit
def _logits(
    x: tl.tensor,
    router: tl.tensor,
    rows: tl.tensor,
    kept: tl.tensor,
    experts: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    BK: tl.constexpr,
) -> tl.tensor:
    logits = tl.zeros((rows.shape[0], experts.shape[0]), tl.float32)
    for k in range(0, D, BK):
        cols = k + tl.arange(0, BK)
        weights = load_block(router, experts, experts < E, cols, D)
        logits = dot(load_block(x, rows, kept, cols, D), tl.trans(weights), logits, "ieee")
    return tl.where((experts < E)[None, :], logits, float("-inf"))


@triton.jit(do_not_specialize=["n"])
def route(
    x: tl.tensor,
    router: tl.tensor,
    mask: tl.tensor,
    probs: tl.tensor,
    expert: tl.tensor,
    histogram: tl.tensor,
    n: tl.tensor,
    D: tl.constexpr,
    E: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """probs = softmax(x router'), expert = its argmax, histogram[e, block] = the block's count.

    One program owns a block of BM tokens. Row E of the histogram counts the masked ones.
    """
    block, blocks = tl.program_id(0), tl.num_programs(0).to(tl.int64)
    rows = block.to(tl.int64) * BM + tl.arange(0, BM)
    inside = rows < n
    kept = inside
    if mask is not None:
        kept = tl.load(mask + rows, inside, other=0) != 0

    top = tl.full((BM,), float("-inf"), tl.float32)
    total, best = tl.zeros((BM,), tl.float32), tl.zeros((BM,), tl.int32)
    logits = tl.zeros((BM, BE), tl.float32)
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        logits = _logits(x, router, rows, kept, experts, D, E, BK)
        local = tl.max(logits, 1)
        lowest = tl.min(tl.where(logits == local[:, None], experts[None, :], E), 1)
        best = tl.where((local > top) & (lowest < E), lowest, best)
        new_top = tl.maximum(top, local)
        total = total * tl.exp(top - new_top) + tl.sum(tl.exp(logits - new_top[:, None]), 1)
        top = new_top

    best = tl.where(kept, best, -1)
    tl.store(expert + rows, best, inside)
    tl.store(histogram + E * blocks + block, tl.sum((inside & (best < 0)).to(tl.int32)))
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        if E > BE:
            logits = _logits(x, router, rows, kept, experts, D, E, BK)
        p = tl.exp(logits - top[:, None]) / total[:, None]
        store_block(probs, rows, inside, experts, E, tl.where(kept[:, None], p, 0.0))
        chosen = tl.sum((best[:, None] == experts[None, :]).to(tl.int32), 0)
        tl.store(histogram + experts * blocks + block, chosen, experts < E)


@triton.jit(do_not_specialize=["blocks"])
def scan(
    histogram: tl.tensor,
    offsets: tl.tensor,
    counts: tl.tensor,
    blocks: tl.tensor,
    E: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """offsets[e, b] = sum(histogram[e, :b]) and counts[e] = sum(histogram[e]). One program an e."""
    e = tl.program_id(0).to(tl.int64)
    total = 0
    for first in range(0, blocks, BLOCK):
        at = first + tl.arange(0, BLOCK)
        sizes = tl.load(histogram + e * blocks + at, at < blocks, other=0)
        tl.store(offsets + e * blocks + at, total + tl.cumsum(sizes) - sizes, at < blocks)
        total += tl.sum(sizes)
    tl.store(counts + e, total, e < E)


@triton.jit(do_not_specialize=["n"])
def place(
    expert: tl.tensor,
    offsets: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
) -> None:
    """order[slot] = token, where slot counts earlier groups, earlier blocks and earlier neighbours.

    One program owns the same block of tokens as in `route`.
    """
    block, lanes = tl.program_id(0), tl.arange(0, BM)
    rows = block.to(tl.int64) * BM + lanes
    chosen = tl.load(expert + rows, rows < n, other=-1).to(tl.int32)
    group = tl.where(chosen < 0, E, chosen)

    slot = tl.load(offsets + group.to(tl.int64) * tl.num_programs(0) + block)
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        sizes = tl.load(counts + experts, experts < E, other=0).to(tl.int32)
        slot += tl.sum(tl.where(experts[None, :] < group[:, None], sizes[None, :], 0), 1)
    neighbours = (group[None, :] == group[:, None]) & (lanes[None, :] < lanes[:, None])
    slot += tl.sum(neighbours.to(tl.int32), 1)
    tl.store(order + slot, rows.to(tl.int32), rows < n)
