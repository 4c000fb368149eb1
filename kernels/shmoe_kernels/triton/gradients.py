"""The gradients of the weights and the biases: sums over each expert's slots."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import dot, load_block, load_operand, store_block
from shmoe_kernels.triton.slots import in_bands, is_place, is_slot, load_slots, places_of, token_of


@triton.jit
def _look_up(
    index: tl.tensor,
    order: tl.tensor,
    places: tl.tensor,
    end: tl.tensor,
    n: tl.tensor,
    K: tl.constexpr,
) -> tl.tensor:
    """The slots at `places`, or without `order` those tokens' first experts. -1 is none."""
    if order is None:
        return tl.load(index + places.to(tl.int64) * K, places < end, other=-1)
    else:
        return load_slots(order, places, end, n)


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
    BAND: tl.constexpr,
) -> None:
    """sum_s out[s, g] = a[slots of g]' b[slots of g], for a [., A] and b [., B].

    Each has a row for each token, or is GROUPED. A group is an expert's slots, or without `order`
    all the unmasked tokens. One program owns a block of one group's result over one of SPLITS
    ranges of its slots.
    """
    DOWN: tl.constexpr = (A + BM - 1) // BM
    ACROSS: tl.constexpr = (B + BN - 1) // BN
    program = tl.program_id(0)
    row, column = in_bands(program % (DOWN * ACROSS), DOWN, ACROSS, BAND)
    i, first_j = row * BM + tl.arange(0, BM), column * BN
    matrix = program // (DOWN * ACROSS)
    group, split = matrix % GROUPS, matrix // GROUPS

    if order is None:
        start, size = 0, n // K
    else:
        start, size = places_of(group, counts, E)
    span = tl.cdiv(size, SPLITS * BK) * BK
    start, end = start + split * span, start + tl.minimum(size, (split + 1) * span)

    # Each step looks up the next one's rows. Triton would spend stages on a look-up of its own.
    found = _look_up(index, order, start + tl.arange(0, BK), end, n, K)
    acc = tl.zeros((BM, BN), tl.float32)
    for first in range(start, end, BK):
        places = first + tl.arange(0, BK)
        if order is None:
            rows, ok = places, (found >= 0) & (found < E)
        else:
            rows, ok = token_of(found, K), is_slot(found, n)
        own = places, is_place(places, end, n)  # which wait for no look-up
        a_rows, a_ok = own if A_GROUPED else (rows, ok)
        b_rows, b_ok = own if B_GROUPED else (rows, ok)
        found = _look_up(index, order, places + BK, end, n, K)
        # Loaded as it is used: Triton would take a transposed block through registers.
        at = a_rows.to(tl.int64)[None, :] * A + i[:, None]
        left = tl.load(a + at, a_ok[None, :] & (i < A)[:, None], other=0.0)
        right = load_operand(b, b_rows, b_ok, first_j, BN, B, PRECISION)
        acc = dot(left, right, acc, PRECISION)
    j = first_j + tl.arange(0, BN)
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
    start, size = places_of(expert, counts, E)
    acc = tl.zeros((BM, BN), tl.float32)
    for first in range(start, start + size, BM):
        places = first + tl.arange(0, BM)
        slots = load_slots(order, places, start + size, n)
        ok = is_slot(slots, n)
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
        for split in tl.range(SHAPE[0], loop_unroll_factor=16):  # so that the loads overlap
            total += tl.load(partials + split * SHAPE[1] + at, ok, other=0.0)
        tl.store(out + at, total.to(out.dtype.element_ty), ok)


@triton.jit
def add_partials(
    first_partials: tl.tensor,
    second_partials: tl.tensor,
    third_partials: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    third: tl.tensor,
    FIRST: tl.constexpr,
    SECOND: tl.constexpr,
    THIRD: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Adds each weight gradient's float32 partials, of shape (splits, size), in a fixed order.

    One program owns the same block of elements in each of the three.
    """
    _add_splits(first_partials, first, tl.program_id(0), FIRST, BLOCK)
    _add_splits(second_partials, second, tl.program_id(0), SECOND, BLOCK)
    _add_splits(third_partials, third, tl.program_id(0), THIRD, BLOCK)
