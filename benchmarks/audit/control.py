"""A kernel that ptxas 12.8 is known to miscompile, to show that `hazards` can see it."""

from __future__ import annotations

import torch
import triton
import triton.language as tl

from benchmarks.stub import stub_gpu
from shmoe_kernels.triton import hazards


@triton.jit
def _chained_dots(a, b, c, e, k, first, second, TERMS: tl.constexpr):
    """Of the shape that triton#11366 reports. TERMS' bits choose which sums get a second dot."""
    batch, strip = tl.program_id(0) % 1024, tl.program_id(0) // 1024
    rows, terms, columns = tl.arange(0, 64), tl.arange(0, 128), strip * 32 + tl.arange(0, 32)
    tall = batch * 8192 + rows[:, None] * 128 + terms
    short = batch * 16384 + columns[:, None] * 128 + terms
    left, right = tl.load(a + tall), tl.load(b + tall)
    of_left, of_right = tl.load(c + short), tl.load(e + short)
    square = tl.dot(left, tl.trans(right))
    u, v = tl.dot(left, tl.trans(of_left)), tl.dot(right, tl.trans(of_right))
    at = batch * 8192 + rows[:, None] * 128 + columns
    factor = tl.load(k + at)
    if TERMS & 1:
        u += tl.dot(square.to(factor.dtype), factor)
    if TERMS & 2:
        v += tl.dot(tl.trans(square.to(factor.dtype)), factor)
    tl.store(first + at, u)
    tl.store(second + at, v)


def verdict() -> tuple[str, int]:
    """A line of the report, and the number of faults."""
    with stub_gpu("sm_90"):
        pointers = [torch.bfloat16] * 7
        kernels = [_chained_dots.warmup(*pointers, terms, grid=(1,)) for terms in (1, 2, 3)]
    version = triton.knobs.nvidia.ptxas.version
    if any(hazards.UNWRITTEN in hazards.of(kernel) for kernel in kernels):
        return f"The control shows the fault of ptxas {version}, so the checks can see it.", 0
    if version == hazards.FAULTY_PTXAS:
        return f"FAULT: the checks miss the known fault of ptxas {version} in the control.", 1
    return f"The control does not show that fault with ptxas {version}.", 0
