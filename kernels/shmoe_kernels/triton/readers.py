"""A device function for each format of weights. The kernels take one as READ.

Each gives BK terms by BN outputs of an expert, as a dot's second operand, with 0 outside TERMS by
OUTPUTS. The matrix has RUNS runs of that many outputs. It has a row for each output, or if
TRANSPOSED for each term.
"""

from typing import Any

import triton
import triton.language as tl

from shmoe_kernels.formats import Float, Format, Int8
from shmoe_kernels.triton.blocks import load_operand, load_row, load_transposed


@triton.jit
def read_floats(
    matrices: tl.tensor,
    scales: tl.tensor,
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
        matrices, None, expert, k, first, BK, BN, TERMS, OUTPUTS, TRANSPOSED, PRECISION, RUN, RUNS
    ).to(tl.float32)
    if TRANSPOSED:
        terms = k + tl.arange(0, BK)
        return block * tl.load(scales + expert * TERMS + terms, terms < TERMS, other=0.0)[:, None]
    else:
        return block * load_row(scales, expert * RUNS + RUN, first + tl.arange(0, BN), OUTPUTS)


READERS: dict[type[Format], Any] = {Float: read_floats, Int8: read_int8}
