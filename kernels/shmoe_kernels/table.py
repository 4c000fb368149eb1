"""Lays tensors that broadcast over one table, which a kernel walks in tiles.

No input is copied or expanded: it has a stride of 0 where it repeats. A result that repeats is a
sum. Each tile adds up its own share, so a part has one writer and the bits depend on no threads.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from shmoe_kernels.likelihood import whole_shape

# From the table's rows and columns, and whether a result with columns sums the rows, to a tile's.
Tiling = Callable[[int, int, bool], tuple[int, int]]
Run = list[int]  # dimensions that every tensor passes through as one; none for a size of 1


class Result(NamedTuple):
    shape: tuple[int, ...]  # the caller's
    strides: tuple[int, ...] | None  # the caller's, or None where it is contiguous
    sums: tuple[bool, ...]  # for each of the table's dimensions, whether it adds along that
    parts: tuple[int, ...]  # what the kernel fills: where it adds, a place for each tile
    unfinished: tuple[int, ...]  # the dimensions along which those are still to be added

    @property
    def buffer_shape(self) -> tuple[int, ...]:
        """One with the memory of `parts`. A view would cost more than a small call does."""
        return self.parts if self.unfinished or self.strides else self.shape

    def finished(self, buffer: Tensor) -> Tensor:
        if self.unfinished:
            buffer = buffer.sum(self.unfinished)
        if self.strides:
            return buffer.as_strided(self.shape, self.strides)
        return buffer if buffer.shape == self.shape else buffer.view(self.shape)


@dataclass(frozen=True, eq=False)
class Table:
    sizes: tuple[int, ...]  # any outer dimensions, then the rows and the columns
    tile: tuple[int, int]
    strides: tuple[tuple[int, ...] | None, ...]  # of each input
    results: tuple[Result | None, ...]

    @property
    def tiles(self) -> tuple[int, ...]:
        return _tiles(self.sizes, self.tile)

    def finished(self, buffers: Sequence[Any]) -> list[Any]:
        pairs = zip(self.results, buffers, strict=True)
        return [result and result.finished(buffer) for result, buffer in pairs]


def _tiles(sizes: Sequence[int], tile: tuple[int, int]) -> tuple[int, ...]:
    return *sizes[:-2], -(-sizes[-2] // tile[0]), -(-sizes[-1] // tile[1])


def dense_strides(sizes: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(sizes[dim + 1 :]) for dim in range(len(sizes)))


def _repeats(own: Sequence[int], shape: Sequence[int]) -> set[int]:
    """The dimensions along which a tensor of its own shape is broadcast."""
    padded = (1,) * (len(shape) - len(own)) + tuple(own)
    return {dim for dim, size in enumerate(shape) if padded[dim] != size}


def _merged(shape: Sequence[int], strides: list[Any], repeats: list[set[int]]) -> list[Run]:
    """At least two runs, in the order of the first whole input's memory."""
    dims = [dim for dim, size in enumerate(shape) if size != 1]
    if whole := next((own for own in strides if all(own[dim] for dim in dims)), None):
        dims.sort(key=whole.__getitem__, reverse=True)

    def is_seamless(outer: int, inner: int) -> bool:
        are_even = all(own[outer] == own[inner] * shape[inner] for own in strides)
        return are_even and all((outer in own) == (inner in own) for own in repeats)

    runs: list[Run] = []
    for dim in dims:
        if runs and is_seamless(runs[-1][-1], dim):
            runs[-1].append(dim)
        else:
            runs.append([dim])
    return [[] for _ in range(2 - len(runs))] + runs


def _with_best_rows(runs: list[Run], shape: Sequence[int], repeats: list[set[int]]) -> list[Run]:
    """A tile adds along rows and columns alone. So the rows are the run that leaves the smallest
    parts of the results that have columns."""
    *others, columns = runs
    sums = [own for own in repeats if own and own.isdisjoint(columns)]

    def parts(rows: Run) -> float:
        return sum(
            1 / max(1, math.prod(shape[dim] for dim in own.intersection(rows))) for own in sums
        )

    rows = min(reversed(others), key=parts)
    return [*(run for run in others if run is not rows), rows, columns]


def _strides_of(own: Sequence[int], order: list[int]) -> tuple[int, ...] | None:
    """For a dense tensor whose dimensions, counted from the end, lie in that order."""
    if order == sorted(order):
        return None
    found = dict(zip(order, dense_strides([own[dim] for dim in order]), strict=True))
    return tuple(found.get(dim, 1) for dim in range(-len(own), 0))


def _laid_out(inputs: Sequence[Any], result_shapes: Sequence[Any], tiling: Tiling) -> Table:
    shape = whole_shape(inputs)
    strides = [None if t is None else t.expand(shape).stride() for t in inputs]
    repeats = {own: _repeats(own, shape) for own in result_shapes if own is not None}
    runs = _merged(shape, [own for own in strides if own is not None], list(repeats.values()))
    runs = _with_best_rows(runs, shape, list(repeats.values()))
    sizes = tuple(math.prod(shape[dim] for dim in run) for run in runs)
    sums = {own: tuple(not dims.isdisjoint(run) for run in runs) for own, dims in repeats.items()}
    sums_rows = any(adds[-2:] == (True, False) for adds in sums.values())
    tile = tiling(max(sizes[-2], 1), max(sizes[-1], 1), sums_rows)
    tiles = _tiles(sizes, tile)

    def result(own: tuple[int, ...]) -> Result:
        order = [dim - len(shape) for run in runs for dim in run if dim not in repeats[own]]
        parts = tuple(tiles[i] if adds else sizes[i] for i, adds in enumerate(sums[own]))
        summed = tuple(i for i, adds in enumerate(sums[own]) if adds or parts[i] == 1)
        unfinished = summed if any(parts[i] != 1 for i in summed) else ()
        return Result(tuple(own), _strides_of(own, order), sums[own], parts, unfinished)

    def steps(own: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(own[run[-1]] if run else 0 for run in runs)

    of_inputs = tuple(None if own is None else steps(own) for own in strides)
    return Table(
        sizes, tile, of_inputs, tuple(None if own is None else result(own) for own in result_shapes)
    )


class Tables:
    """For calls of one kind, whose inputs may still differ in their strides."""

    def __init__(self, result_shapes: Sequence[Any], tiling: Tiling) -> None:
        self.result_shapes, self.tiling = result_shapes, tiling
        self.known: dict[tuple[Any, ...], Table] = {}

    def of(self, inputs: Sequence[Any]) -> Table:
        key = tuple([t.stride() for t in inputs if t is not None])
        if (table := self.known.get(key)) is None:
            table = self.known[key] = _laid_out(inputs, self.result_shapes, self.tiling)
        return table
