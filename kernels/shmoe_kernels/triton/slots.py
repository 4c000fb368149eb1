"""Device functions that give each program its slots.

`n` counts slots. A place is a position in `order`, which lists the slots by expert.
"""

import triton
import triton.language as tl
from triton.language import target_info

from shmoe_kernels.triton.launch import INTERPRETED

IS_COMPILED = tl.constexpr(not INTERPRETED)


@triton.jit
def uniform(value: tl.tensor) -> tl.tensor:
    """The same int32, which ptxas now knows that all lanes share. After a branch on a plain sum,
    it keeps a loop's counters in each lane, and each of Hopper's dots waits for copies of them."""
    if IS_COMPILED and target_info.is_cuda():
        first_lanes: tl.constexpr = "shfl.sync.idx.b32 $0, $1, 0, 31, -1;"
        return tl.inline_asm_elementwise(first_lanes, "=r,r", [value], tl.int32, False, 1)
    else:
        return value


@triton.jit
def token_of(slots: tl.tensor, K: tl.constexpr) -> tl.tensor:
    return (slots.to(tl.uint32) // K).to(tl.int64)  # a 64-bit division is far slower


@triton.jit
def slot_expert(
    index: tl.tensor, slots: tl.tensor, ok: tl.tensor, E: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each slot's expert, and whether it has one."""
    expert = tl.load(index + slots, ok, other=-1)
    return expert, (expert >= 0) & (expert < E)


@triton.jit
def is_place(places: tl.tensor, end: tl.tensor, n: tl.tensor) -> tl.tensor:
    return is_slot(places, tl.maximum(tl.minimum(end, n), 0))


@triton.jit
def load_slots(order: tl.tensor, places: tl.tensor, end: tl.tensor, n: tl.tensor) -> tl.tensor:
    """The slots at `places`, and -1 from `end` on."""
    return tl.load(order + places, is_place(places, end, n), other=-1)


@triton.jit
def is_slot(slots: tl.tensor, n: tl.tensor) -> tl.tensor:
    """It keeps a forged routing inside the tensors; the host cannot look without a sync."""
    return slots.to(tl.uint32) < n.to(tl.uint32)  # which no negative one is


@triton.jit
def places_of(expert: tl.tensor, counts: tl.tensor, E: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The first of its places, and how many it has."""
    experts = tl.arange(0, triton.next_power_of_2(E))
    sizes = tl.load(counts + experts, experts < E, other=0).to(tl.int32)
    first = tl.sum(tl.where(experts < expert, sizes, 0))
    return uniform(first), uniform(tl.sum(tl.where(experts == expert, sizes, 0)))


@triton.jit
def in_bands(
    program: tl.tensor, rows: tl.tensor, COLUMNS: tl.constexpr, BAND: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """A program's row and column in a grid of blocks.

    They go down each column of a band of up to BAND rows before the next column, so those that run
    together read few rows and few columns, and find most of them in the L2 cache.
    """
    bands = (rows + BAND - 1) // BAND
    height = (rows + bands - 1) // bands
    top = program // (height * COLUMNS) * height
    height, program = max(min(height, rows - top), 1), program - top * COLUMNS
    return top + program % height, program // height


@triton.jit
def find_tile(
    program: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
    STRIPS: tl.constexpr = 1,
    BAND: tl.constexpr = 1,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Its tile's expert, the places, their slots and which exist, and its one of the tile's STRIPS.

    Empty slots form group E. The grid is a bound, so the last tiles may have no slot at all.
    """
    groups = tl.arange(0, triton.next_power_of_2(E + 1))
    sizes = tl.load(counts + groups, groups < E, other=0).to(tl.int32)
    sizes = tl.where(groups == E, n - tl.sum(sizes), sizes)
    tiles = (sizes + BM - 1) // BM
    earlier = tl.cumsum(tiles) <= program // STRIPS
    expert = uniform(tl.sum(earlier.to(tl.int32)))
    start, size = tl.sum(tl.where(earlier, sizes, 0)), tl.sum(tl.where(groups == expert, sizes, 0))
    own = program - tl.sum(tl.where(earlier, tiles, 0)) * STRIPS
    if STRIPS == 1 or BAND == 1:
        tile, strip = own // STRIPS, own % STRIPS
    else:
        tile, strip = in_bands(own, max((size + BM - 1) // BM, 1), STRIPS, BAND)
    places = start + tile * BM + tl.arange(0, BM)
    slots = load_slots(order, places, start + size, n)
    return expert.to(tl.int64), places, slots.to(tl.int64), is_slot(slots, n), strip


@triton.jit
def visited_tile(
    tile: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """As `find_tile`, or without `order` a plain run of tokens, which counts as expert 0's."""
    if order is None:
        places = tile.to(tl.int64) * BM + tl.arange(0, BM)
        return tl.zeros((), tl.int64), places, places, places < n
    else:
        expert, places, slots, ok, _strip = find_tile(tile, counts, order, n, E, BM)
        return expert, places, slots, ok


@triton.jit
def lone_slot(
    place: tl.tensor,
    index: tl.tensor,
    order: tl.tensor,
    n: tl.tensor,
    E: tl.constexpr,
    BM: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """As `find_tile`, for a tile of one slot. Without `order` a slot's place is its number."""
    slot = place if order is None else tl.load(order + place)
    expert, filled = slot_expert(index, slot, is_slot(slot, n), E)
    lanes = tl.arange(0, BM)
    ok = (lanes == 0) & is_slot(slot, n)
    return tl.where(filled, expert, E), place + lanes, slot.to(tl.int64) + lanes, ok
