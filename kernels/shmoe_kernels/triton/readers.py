"""A device function for each format of weights. The kernels take one as READ.

Each gives BK terms by BN outputs of an expert, as a dot's second operand, with 0 outside TERMS by
OUTPUTS. The matrix has RUNS runs of that many outputs. It has a row for each output, or if
TRANSPOSED for each term. `reading` gives FORMAT.
"""

from typing import Any

import triton
import triton.language as tl

from shmoe_kernels.formats import FP8, MXFP4, Float, Format, Grouped, Int4, Int8
from shmoe_kernels.interface import UnknownFormatError
from shmoe_kernels.triton.blocks import load_operand, load_row, load_transposed
from shmoe_kernels.triton.codes import gather_coded, load_coded


@triton.jit
def read_floats(
    matrices: tl.tensor,
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    first_term: tl.tensor,
    first_output: tl.tensor,
    BK: tl.constexpr,
    BN: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    RUN: tl.constexpr = 0,
    RUNS: tl.constexpr = 1,
) -> tl.tensor:
    matrix = matrices + expert * (RUNS * OUTPUTS) * TERMS
    if TRANSPOSED:  # [terms, RUNS * outputs] seen as [terms * RUNS, outputs]
        terms = first_term + tl.arange(0, BK)
        rows, ok = terms * RUNS + RUN, terms < TERMS
        return load_operand(matrix, rows, ok, first_output, BN, OUTPUTS, PRECISION)
    else:
        outputs = first_output + tl.arange(0, BN)
        rows, ok = RUN * OUTPUTS + outputs, outputs < OUTPUTS
        return load_transposed(matrix, rows, ok, first_term, BK, TERMS, PRECISION)


@triton.jit
def read_int8(
    matrices: tl.tensor,
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    first_term: tl.tensor,
    first_output: tl.tensor,
    BK: tl.constexpr,
    BN: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    RUN: tl.constexpr = 0,
    RUNS: tl.constexpr = 1,
) -> tl.tensor:
    k, first = first_term, first_output
    block = read_floats(
        matrices,
        None,
        FORMAT,
        expert,
        k,
        first,
        BK,
        BN,
        TERMS,
        OUTPUTS,
        TRANSPOSED,
        PRECISION,
        RUN,
        RUNS,
    ).to(tl.float32)
    if TRANSPOSED:
        terms = k + tl.arange(0, BK)
        return block * tl.load(scales + expert * TERMS + terms, terms < TERMS, other=0.0)[:, None]
    else:
        return block * load_row(scales, expert * RUNS + RUN, first + tl.arange(0, BN), OUTPUTS)


@triton.jit
def read_codes(
    matrices: tl.tensor,
    scales: tl.tensor,
    FORMAT: tl.constexpr,
    expert: tl.tensor,
    first_term: tl.tensor,
    first_output: tl.tensor,
    BK: tl.constexpr,
    BN: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    RUN: tl.constexpr = 0,
    RUNS: tl.constexpr = 1,
) -> tl.tensor:
    if PRECISION != "exact":
        # Its steps are too short to give each thread a word of its own. A scalar dot wants the
        # outputs side by side, and TF32 cores the terms: see `load_transposed`.
        at = tl.arange(0, BK * BN)
        if PRECISION == "scalar":
            terms, outputs = first_term + at // BN, first_output + at % BN
        else:
            terms, outputs = first_term + at % BK, first_output + at // BK
        ok, outputs = (terms < TERMS) & (outputs < OUTPUTS), RUN * OUTPUTS + outputs
        ALL: tl.constexpr = RUNS * OUTPUTS
        if TRANSPOSED:
            block = gather_coded(matrices, scales, FORMAT, expert, terms, outputs, ok, TERMS, ALL)
        else:
            block = gather_coded(matrices, scales, FORMAT, expert, outputs, terms, ok, ALL, TERMS)
        if PRECISION == "scalar":
            return tl.reshape(block, (BK, BN))
        else:
            return tl.trans(tl.reshape(block, (BN, BK)))
    elif TRANSPOSED:
        terms = first_term + tl.arange(0, BK)
        return load_coded(
            matrices,
            scales,
            FORMAT,
            expert,
            terms,
            terms < TERMS,
            first_output,
            BN,
            TERMS,
            OUTPUTS,
            RUN,
            RUNS,
        )
    else:
        outputs = first_output + tl.arange(0, BN)
        rows, ok = RUN * OUTPUTS + outputs, outputs < OUTPUTS
        return tl.trans(
            load_coded(
                matrices,
                scales,
                FORMAT,
                expert,
                rows,
                ok,
                first_term,
                BK,
                RUNS * OUTPUTS,
                TERMS,
                0,
                1,
            )
        )


READERS: dict[type[Format], Any] = {
    Float: read_floats,
    Int8: read_int8,
    MXFP4: read_codes,
    Int4: read_codes,
    FP8: read_codes,
}


def reading(format: Format) -> dict[str, Any]:
    """The kernels' READ and FORMAT: for codes, their kind and the rows and columns of a group."""
    if type(format) not in READERS:
        raise UnknownFormatError(f"it has no reader for {format.name} weights")
    settings = (format.kind, *format.group) if isinstance(format, Grouped) else None
    return {"READ": READERS[type(format)], "FORMAT": settings}
