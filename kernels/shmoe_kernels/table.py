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


def _merged(shape: Sequence[int], strides: list[Any], repeats: list[Any]) -> list[list[int]]:
    """Runs of dimensions that all tensors pass through as one, in the order of the first whole
    input's memory. At least two, so the first may be empty."""
    dims = [dim for dim, size in enumerate(shape) if size != 1]
    if whole := next((own for own in strides if all(own[dim] for dim in dims)), None):
        dims.sort(key=whole.__getitem__, reverse=True)
    runs: list[list[int]] = []
    for outer, dim in zip([None, *dims], dims, strict=False):
        follows = (
            outer is not None
            and all(own[outer] == own[dim] * shape[dim] for own in strides)
            and all(own[outer] == own[dim] for own in repeats)
        )
        if follows:
            runs[-1].append(dim)
        else:
            runs.append([dim])
    return [[] for _ in range(2 - len(runs))] + runs


def _result(
    own: Sequence[int], sums: list[bool], runs: list[list[int]], rank: int, sizes: Any, tiles: Any
) -> Result:
    parts = tuple(tiles[i] if adds else sizes[i] for i, adds in enumerate(sums))
    # The dimensions that are its own, by their place from the end, as the table orders them.
    order = [dim - rank for run, adds in zip(runs, sums, strict=True) if not adds for dim in run]
    strides = None
    if order != sorted(order):
        found = dict(zip(order, dense_strides([own[dim] for dim in order]), strict=True))
        strides = tuple(found.get(dim, 1) for dim in range(-len(own), 0))
    has_parts = any(adds and parts[i] != 1 for i, adds in enumerate(sums))
    unfinished = tuple(i for i, adds in enumerate(sums) if has_parts and (adds or parts[i] == 1))
    return Result(tuple(own), strides, tuple(sums), parts, unfinished)


def _repeats(own: Sequence[int], shape: Sequence[int]) -> list[bool]:
    padded = (1,) * (len(shape) - len(own)) + tuple(own)
    return [mine != size for mine, size in zip(padded, shape, strict=True)]


def _laid_out(inputs: Sequence[Any], result_shapes: Sequence[Any], tiling: Tiling) -> Table:
    shape = whole_shape(inputs)
    strides = {i: t.expand(shape).stride() for i, t in enumerate(inputs) if t is not None}
    repeats = {i: _repeats(own, shape) for i, own in enumerate(result_shapes) if own is not None}
    runs = _merged(shape, list(strides.values()), list(repeats.values()))

    # A tile adds along rows and columns alone, so the rows are what leaves the smallest parts.
    def unsummed(rows: list[int]) -> int:
        within = rows + runs[-1]
        return sum(any(own) and not any(own[dim] for dim in within) for own in repeats.values())

    runs.insert(-1, runs.pop(runs.index(min(reversed(runs[:-1]), key=unsummed))))
    sizes = tuple(math.prod(shape[dim] for dim in run) for run in runs)
    sums = {i: [bool(run) and own[run[0]] for run in runs] for i, own in repeats.items()}
    tile = tiling(
        max(sizes[-2], 1), max(sizes[-1], 1), [True, False] in [own[-2:] for own in sums.values()]
    )
    results = {
        i: _result(result_shapes[i], own, runs, len(shape), sizes, _tiles(sizes, tile))
        for i, own in sums.items()
    }
    steps = {i: tuple(own[run[-1]] if run else 0 for run in runs) for i, own in strides.items()}
    return Table(
        sizes,
        tile,
        tuple(map(steps.get, range(len(inputs)))),
        tuple(map(results.get, range(len(result_shapes)))),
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
