"""Adds paths up over periods and series, a chunk at a time. A group's sums are kept only until its
last series has passed, so memory does not grow with the series."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shmoe.forecast._data import units
from shmoe.forecast._data.labels import adder
from shmoe.forecast._model import distributed
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._paths.joint import Paths

# From some groups' numbers and their draws [n, K, paths] to what is kept of them [n, K, ...].
Reduce = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Total(NamedTuple):
    """What to add up. A group has K = 1 sum with `periods`, and else one for each period."""

    groups: np.ndarray  # [S]: each series' group, numbered from 0 without gaps
    periods: np.ndarray | None = None  # [S]: how many of each series' first periods count
    cumulative: bool = False  # without `periods`: each period counts with all before it

    def add(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Those series' values [n, h, ...] to their groups' sums [groups, K, ...], in float64."""
        if self.periods is not None:
            counted = np.arange(values.shape[1]) < self.periods[rows, None]
            counted = counted.reshape(*counted.shape, *[1] * (values.ndim - 2))
            values = values.sum(1, np.float64, keepdims=True, where=counted)
        codes = np.unique(self.groups[rows], return_inverse=True)[1]
        sums = (adder(codes) @ values.reshape(len(codes), -1)).reshape(-1, *values.shape[1:])
        return np.asarray(sums.cumsum(1) if self.cumulative else sums)


class _Tally:
    """One total's finished groups, and the sums of those that are still open."""

    def __init__(self, total: Total, reduce: Reduce) -> None:
        self.total, self._reduce, self._sizes = total, reduce, np.bincount(total.groups)
        self.is_finished = np.zeros(len(self._sizes), bool)
        self.values = np.empty(len(self._sizes))
        self.open: dict[int, tuple[int, np.ndarray]] = {}

    def take(self, groups: np.ndarray, series: np.ndarray, sums: np.ndarray) -> None:
        """`sums` is over so many `series` of each group. Whole numbers add exactly in any order."""
        for i in np.flatnonzero(series < self._sizes[groups]):
            seen, earlier = self.open.pop(groups[i], (0, 0.0))
            series[i] += seen
            sums[i] += earlier
            if series[i] < self._sizes[groups[i]]:
                self.open[groups[i]] = series[i], sums[i].copy()
        if (whole := series == self._sizes[groups]).any():
            self.finish(groups[whole], self._reduce(groups[whole], sums[whole]))

    def finish(self, groups: np.ndarray, values: np.ndarray) -> None:
        """Into one array: a small one kept from each chunk stops malloc from reusing its space."""
        if not self.is_finished.any():
            self.values = np.empty((len(self._sizes), *values.shape[1:]), values.dtype)
        self.values[groups], self.is_finished[groups] = values, True


def reduce_totals(
    paths: Paths,
    totals: Sequence[tuple[Total, Reduce]],
    known: np.ndarray | None,
    reduced_by: Sequence[object],
) -> list[np.ndarray]:
    """Each total's [groups, K, ...], from one pass. Only the `known` cells [S, h] count.

    Ranks that ask for the same share the series, so `reduced_by` gives all that a `Reduce` reads.
    """
    # The total with the most groups would keep the most open, so its groups go through in turn.
    keys = [total.groups for total, _ in totals if total.groups.max() + 1 < len(total.groups)]
    order = np.lexsort([totals[0][0].groups, *sorted(keys, key=np.max)])

    def run(rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, dict]]:
        tallies = [_Tally(*pair) for pair in totals]
        for chunk, counts in paths.chunks(rows):
            if known is not None:
                counts[~known[chunk]] = 0
            for tally in tallies:
                groups, series = np.unique(tally.total.groups[chunk], return_counts=True)
                tally.take(groups, series, tally.total.add(counts, chunk))
        return [(np.flatnonzero(t.is_finished), t.values[t.is_finished], t.open) for t in tallies]

    def inputs() -> Iterator[object]:
        yield from (*paths.inputs(), known, *reduced_by)
        yield from (part for total, _ in totals for part in total)

    merged = [_Tally(*pair) for pair in totals]
    for _, parts in distributed.share(run, np.array_split(order, distributed.place()[1]), inputs):
        for tally, (finished, values, still_open) in zip(merged, parts, strict=True):
            if len(finished):
                tally.finish(finished, values)
            for group, (series, sums) in still_open.items():
                tally.take(np.array([group]), np.array([series]), sums[None])
    return [tally.values for tally in merged]


def ranks_of(levels: ArrayLike, count: int) -> np.ndarray:
    """Among so many sorted draws, the place of the least that reaches each level."""
    return np.asarray(np.ceil(np.multiply(levels, count) - 1e-9).astype(int).clip(1) - 1)


def of_draws(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[..., paths] to [..., levels]: the least draw that reaches each."""
    ranks = ranks_of(levels, draws.shape[-1])
    return np.sort(draws, axis=-1)[..., ranks].round(units.PLACES)


def too_few(n_paths: int, tail: float) -> str:
    return (
        f"{n_paths:,} paths cannot show a chance of {tail:.2g}; raise n_paths (--paths) to "
        f"{10 / tail:,.0f}"
    )


def _exact(forecast: Counts, levels: Sequence[float]) -> np.ndarray:
    return np.stack([forecast.quantile(q) for q in levels], axis=-1)


def quantiles(paths: Paths, totals: Sequence[Total], levels: Sequence[float]) -> list[np.ndarray]:
    """Each total's [groups, K, levels]. One period of one series needs no draws, and is exact."""
    alone = [
        (np.bincount(t.groups)[t.groups] == 1)
        & (not t.cumulative if t.periods is None else t.periods == 1)
        for t in totals
    ]

    def reduce(_: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return of_draws(draws, levels)

    wanted = [(total, reduce) for total, each in zip(totals, alone, strict=True) if not each.all()]
    drawn, results = iter(reduce_totals(paths, wanted, None, levels) if wanted else []), []
    for total, each in zip(totals, alone, strict=True):
        rows, width = np.flatnonzero(each), paths.h if total.periods is None else 1
        result = np.empty((len(rows), width, len(levels))) if each.all() else next(drawn)
        if len(rows):
            result[total.groups[rows]] = _exact(paths.forecast[rows], levels)[:, :width]
        results.append(paths.forecast.typed(result))
    return results
