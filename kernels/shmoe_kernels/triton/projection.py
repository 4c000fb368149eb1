"""One matrix against tokens, with the experts' readers and tiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from shmoe_kernels.formats import Format, Matrices
from shmoe_kernels.interface import Kernel
from shmoe_kernels.triton import tiles
from shmoe_kernels.triton.blocks import in_parts, load_row, project, store_block
from shmoe_kernels.triton.launch import Buffer, Launch, Planned, Target, cdiv
from shmoe_kernels.triton.plan import choose_tiles
from shmoe_kernels.triton.program import Launcher
from shmoe_kernels.triton.readers import reading
from shmoe_kernels.triton.slots import in_bands


@triton.jit(do_not_specialize=["n"])
def project_dense(
    x: tl.tensor,
    matrix: tl.tensor,
    scales: tl.tensor,
    bias: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    TERMS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    READ: tl.constexpr,
    FORMAT: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    PRECISION: tl.constexpr,
    BM: tl.constexpr,
    BN: tl.constexpr,
    BK: tl.constexpr,
    BAND: tl.constexpr,
) -> None:
    """out = x W' + bias, for x [n, TERMS]. One program owns tokens x outputs."""
    STRIPS: tl.constexpr = (OUTPUTS + BN - 1) // BN
    tile, strip = in_bands(tl.program_id(0), tl.cdiv(n, BM), STRIPS, BAND)
    rows, first, only = (
        tile.to(tl.int64) * BM + tl.arange(0, BM),
        strip * BN,
        tl.zeros((), tl.int64),
    )
    acc = project(
        x,
        rows,
        rows < n,
        matrix,
        scales,
        only,
        first,
        tl.zeros((BM, BN), tl.float32),
        BK,
        TERMS,
        OUTPUTS,
        READ,
        FORMAT,
        TRANSPOSED,
        PRECISION,
    )
    PART: tl.constexpr = 128
    parts = in_parts(acc, PART)
    for i in tl.static_range(len(parts)):
        part = parts[i]
        cols = first + i * PART + tl.arange(0, part.shape[1])
        if bias is not None:
            part += load_row(bias, only, cols, OUTPUTS)
        store_block(out, rows, rows < n, cols, OUTPUTS, part)


def _plan(
    target: Target, buffers: Sequence[Any], format: Format, transposed: bool, dtype: torch.dtype
) -> Planned:
    x, data, scales, bias = buffers
    _, outputs, terms = Matrices(data, format, transposed=transposed).shape
    n, y = x.size // terms, Buffer((*x.shape[:-1], outputs), dtype)
    kind = tiles.Experts(dtype, outputs, terms, is_quantized=True, transposed=(False, transposed))
    tile = choose_tiles(target, kind, max(n, 2), 1, 1)[1].down  # a lone slot's is for no dot
    precision = tiles.precision(target, dtype)
    arguments = {
        **{"x": x.as_operand(dtype), "matrix": data.as_operand(), "scales": scales.as_operand()},
        **{"bias": bias, "out": y, "n": n, "TERMS": terms, "OUTPUTS": outputs, **reading(format)},
        **{"TRANSPOSED": transposed, "PRECISION": precision},
        **{"BM": tile.m, "BN": tile.n, "BK": tile.k, "BAND": tile.band},
    }
    programs = cdiv(n, tile.m) * cdiv(outputs, tile.n)
    registers = tile.registers if target.is_nvidia else None
    options = tile.warps_at(precision), tile.stages, registers
    return [Launch(project_dense, programs, arguments, *options)], (y,)


def prepare_projection(x: Tensor, matrix: Matrices, dtype: torch.dtype) -> Kernel:
    reading(matrix.format)  # which raises if it has no reader
    return Launcher(_plan, matrix.format, matrix.transposed, dtype).run
