"""The Triton reader of the format in test_formats.py."""

import triton
import triton.language as tl

from shmoe_kernels.triton.readers import READERS, read_int8

__all__ = ["READERS", "read_bytes"]


@triton.jit
def read_bytes(
    words,
    scales,
    FORMAT: tl.constexpr,
    expert,
    term,
    output,
    BK: tl.constexpr,
    BN: tl.constexpr,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    FLIPPED: tl.constexpr,
    PRECISION: tl.constexpr,
    RUN: tl.constexpr = 0,
    RUNS: tl.constexpr = 1,
):
    data = words.to(tl.pointer_type(tl.int8))
    return read_int8(
        data,
        scales,
        FORMAT,
        expert,
        term,
        output,
        BK,
        BN,
        TERMS,
        OUTPUTS,
        FLIPPED,
        PRECISION,
        RUN,
        RUNS,
    )
