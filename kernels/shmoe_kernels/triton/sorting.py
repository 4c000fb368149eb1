"""Kernels that group the slots by expert with a stable counting sort. Empty slots are group E."""

import triton
import triton.language as tl

from shmoe_kernels.triton.slots import slot_expert


@triton.jit
def _groups(index: tl.tensor, slots: tl.tensor, n: tl.tensor, E: tl.constexpr) -> tl.tensor:
    expert, filled = slot_expert(index, slots, slots < n, E)
    return tl.where(filled, expert, E).to(tl.int32)


@triton.jit
def store_histogram(
    histogram: tl.tensor, group: tl.tensor, inside: tl.tensor, E: tl.constexpr, BE: tl.constexpr
) -> None:
    """histogram[e, this program] = how many of its slots are in group e."""
    block, blocks = tl.program_id(0), tl.num_programs(0).to(tl.int64)
    tl.store(histogram + E * blocks + block, tl.sum((inside & (group == E)).to(tl.int32)))
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        chosen = tl.sum((group[:, None] == experts[None, :]).to(tl.int32), 0)
        tl.store(histogram + experts * blocks + block, chosen, experts < E)


@triton.jit(do_not_specialize=["n"])
def count(
    index: tl.tensor,
    histogram: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
) -> None:
    """Fills the histogram [E + 1, blocks]. One program owns a block of BM slots."""
    slots = tl.program_id(0).to(tl.int64) * BM + tl.arange(0, BM)
    store_histogram(histogram, _groups(index, slots, n, E), slots < n, E, BE)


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
    index: tl.tensor,
    offsets: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
    BE: tl.constexpr,
) -> None:
    """order[at] = slot, where `at` counts earlier groups, earlier blocks and earlier neighbours.

    One program owns the same block of slots as in `count`.
    """
    block, lanes = tl.program_id(0), tl.arange(0, BM)
    slots = block.to(tl.int64) * BM + lanes
    group = _groups(index, slots, n, E)

    at = tl.load(offsets + group.to(tl.int64) * tl.num_programs(0) + block)
    for first in range(0, E, BE):
        experts = first + tl.arange(0, BE)
        sizes = tl.load(counts + experts, experts < E, other=0).to(tl.int32)
        at += tl.sum(tl.where(experts[None, :] < group[:, None], sizes[None, :], 0), 1)
    neighbours = (group[None, :] == group[:, None]) & (lanes[None, :] < lanes[:, None])
    at += tl.sum(neighbours.to(tl.int32), 1)
    tl.store(order + at, slots.to(tl.int32), slots < n)


@triton.jit
def sort_block(
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """The whole sort in one program, for n <= SLOTS: a place counts the slots that come before."""
    STEP: tl.constexpr = 32  # columns of comparisons at a time
    slots = tl.arange(0, SLOTS)
    group = _groups(index, slots, n, E)
    at = tl.zeros((SLOTS,), tl.int32)
    for first in range(0, SLOTS, STEP):
        others = first + tl.arange(0, STEP)
        theirs = _groups(index, others, n, E)[None, :]
        tied = (theirs == group[:, None]) & (others[None, :] < slots[:, None])
        at += tl.sum(((theirs < group[:, None]) | tied).to(tl.int32), 1)
    tl.store(order + at, slots, slots < n)
    for first in range(0, E, STEP):
        experts = first + tl.arange(0, STEP)
        sizes = tl.sum((experts[:, None] == group[None, :]).to(tl.int32), 1)
        tl.store(counts + experts, sizes, experts < E)


@triton.jit(do_not_specialize=["n"])
def sort_few(
    index: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """`sort_block` as a launch of one program, for a caller who routes."""
    sort_block(index, counts, order, n, E, SLOTS)
