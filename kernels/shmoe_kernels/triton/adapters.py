"""Low-rank adapters. `shrink` takes each slot down to the rank, and a projection's sums then start
from that times the other factor."""

import triton
import triton.language as tl

from shmoe_kernels.triton.blocks import load_block, project, store_block
from shmoe_kernels.triton.readers import read_floats
from shmoe_kernels.triton.slots import token_of, visited_tile
from shmoe_kernels.triton.units import new_sums, project_in

STEP = tl.constexpr(16)  # through the rank: the least that a dot takes


@triton.jit(do_not_specialize=["n"])
def shrink(
    values: tl.tensor,
    factor: tl.tensor,
    counts: tl.tensor,
    order: tl.tensor,
    low: tl.tensor,
    n: tl.tensor,
    WIDTH: tl.constexpr,
    RANK: tl.constexpr,
    SCALING: tl.constexpr,
    GROUPED: tl.constexpr,
    E: tl.constexpr,
    K: tl.constexpr,
    VISITS: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
) -> None:
    """low[place, v] = SCALING * values factor[e + v]', for a slot of expert e and each of VISITS.

    values: [., WIDTH], with a row for each token, or GROUPED. factor: [E, RANK, WIDTH]. One program
    owns a tile of slots, one visit and a strip of the rank.
    """
    STRIPS: tl.constexpr = (RANK + BN - 1) // BN
    program = tl.program_id(0)
    own, places, slots, ok = visited_tile(program // (VISITS * STRIPS), counts, order, n, E, BM)
    if own < E:
        visit, first = program // STRIPS % VISITS, program % STRIPS * BN
        acc = project(
            values,
            places if GROUPED else token_of(slots, K),
            ok,
            factor,
            None,
            (own + visit) % E,
            first,
            tl.zeros((BM, BN), tl.float32),
            BK,
            WIDTH,
            RANK,
            read_floats,
            None,
            False,
            PRECISION,
        )
        rows = places.to(tl.int64) * VISITS + visit
        store_block(low, rows, ok, first + tl.arange(0, BN), RANK, acc * SCALING)


@triton.jit
def _finished(sums: tl.tensor, ok: tl.tensor) -> tl.tensor:
    """Parts these sums from the dots that follow. Two dots into one accumulator miscompile on
    Blackwell, and on Hopper the first one's factors would stay in shared memory. Triton also
    reuses their tensor memory at other offsets, with no barrier of its own."""
    sums = tl.where(ok[:, None], sums, 0.0)
    tl.debug_barrier()
    return sums


@triton.jit
def first_sums(
    low: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    factor: tl.tensor,
    expert: tl.tensor,
    first: tl.tensor,
    BN: tl.constexpr,
    RANK: tl.constexpr,
    OUTPUTS: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tl.tensor:
    """low[rows] factor[expert] for the BN outputs from `first` on, or 0 without an adapter."""
    acc = tl.zeros((rows.shape[0], BN), tl.float32)
    if low is not None:
        acc = project(
            low,
            rows,
            ok,
            factor,
            None,
            expert,
            first,
            acc,
            STEP,
            RANK,
            OUTPUTS,
            read_floats,
            None,
            True,
            PRECISION,
        )
        acc = _finished(acc, ok)
    return acc


@triton.jit
def first_unit_sums(
    low: tl.tensor,
    rows: tl.tensor,
    ok: tl.tensor,
    factor: tl.tensor,
    expert: tl.tensor,
    first: tl.tensor,
    BN: tl.constexpr,
    RANK: tl.constexpr,
    H: tl.constexpr,
    ACT: tl.constexpr,
    PRECISION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The same for `project_in`'s sums."""
    gate, up = new_sums(rows.shape[0], BN, ACT)
    if low is not None:
        for k in range(0, RANK, STEP):
            gate, up = project_in(
                load_block(low, rows, ok, k + tl.arange(0, STEP), RANK),
                factor,
                None,
                expert,
                k,
                first,
                gate,
                up,
                RANK,
                H,
                ACT,
                read_floats,
                None,
                True,
                PRECISION,
            )
        gate, up = _finished(gate, ok), _finished(up, ok)
    return gate, up
