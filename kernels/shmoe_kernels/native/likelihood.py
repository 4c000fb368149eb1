"""The count likelihood on the C++ core."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from struct import Struct
from typing import Any

import torch

from shmoe_kernels.interface import Kernel
from shmoe_kernels.likelihood import PARAMETERS, ZEROS, Inputs, Loss, result_shapes
from shmoe_kernels.native.loader import addresses, core
from shmoe_kernels.table import Table, Tables, dense_strides

TILE = 4096  # elements, at least
SUMMED_ROWS, LEAST_COLUMNS = 128, 512  # of a tile that adds its rows
_TABLE = Struct("3q 3P")  # `TableLayout` in table.h
_pack = Struct(f"{_TABLE.size}s 2q {len(Inputs._fields)}P {1 + PARAMETERS}P").pack  # `Likelihood`


def _tile(rows: int, columns: int, sums_rows: bool) -> tuple[int, int]:
    least_rows = min(rows, SUMMED_ROWS) if sums_rows else 1
    width = min(columns, max(LEAST_COLUMNS, TILE // least_rows // LEAST_COLUMNS * LEAST_COLUMNS))
    return max(least_rows, TILE // width), width


def _described(table: Table) -> tuple[bytes, list[array[int]]]:
    """Its struct, and the arrays that this points to."""
    strides = [*table.strides, *(r and dense_strides(r.parts) for r in table.results)]
    flat = [stride for own in strides for stride in own or [0] * len(table.sizes)]
    sums = [adds for r in table.results for adds in (r.sums[-2:] if r else (False, False))]
    arrays = [array("q", values) for values in (table.sizes, flat, sums)]
    places = (values.buffer_info()[0] for values in arrays)
    return _TABLE.pack(len(table.sizes), *table.tile, *places), arrays


class _Likelihood:
    def __init__(self, like: Sequence[Any], loss: Loss) -> None:
        self.zeros, self.tables = ZEROS.index(loss.zeros), Tables(result_shapes(like, loss), _tile)
        self.described: dict[Table, tuple[bytes, Any]] = {}

    def run(self, tensors: Sequence[Any]) -> list[Any]:
        table, new = self.tables.of(tensors), tensors[0].new_empty
        described = self.described.get(table) or self.described.setdefault(table, _described(table))
        buffers = [result and new(size=result.buffer_shape) for result in table.results]
        places = addresses((*tensors, *buffers))
        core().shmoe_nll(_pack(described[0], self.zeros, torch.get_num_threads(), *places))
        return table.finished(buffers)


def prepare_nll(like: Sequence[Any], loss: Loss) -> Kernel:
    return _Likelihood(like, loss).run
