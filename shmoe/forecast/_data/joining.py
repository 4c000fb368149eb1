"""Joins newer rows, or new series, to a panel."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels, suspects
from shmoe.forecast._data.frequency import MAX_PERIODS
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast.settings import Settings


def in_terms_of(known: Column, other: Column) -> Column:
    """`other`, with codes into `known`'s categories and then its own."""
    if other.categories is None:
        return other
    merged = pd.Index(known.categories, object).append(pd.Index(other.categories, object)).unique()
    codes = np.append(merged.get_indexer(other.categories), -1).astype(np.int32)
    return Column(codes[other.values], list(merged))


def _appended(ids: pd.Index, more: pd.Index) -> pd.Index:
    """In the type of `ids`, or as text if that cannot hold the others."""
    if isinstance(ids, pd.CategoricalIndex):
        return pd.CategoricalIndex(_appended(ids.astype(ids.categories.dtype), more))
    texts = [cells.label(value) for value in more]
    try:
        alike = pd.Index(list(more) if ids.dtype == object else texts).astype(ids.dtype)
        if list(map(cells.label, alike)) == texts:
            return ids.append(alike)
    except (ValueError, TypeError, OverflowError):
        pass
    return pd.Index([*map(cells.label, ids), *texts])


def with_series(panel: Panel, more: pd.Index, settings: Settings) -> Panel:
    """Those have no history, and end with the latest of the others."""
    if not len(more):
        return panel
    ids = _appended(panel.ids, more)
    order = np.array(sorted(range(len(ids)), key=lambda i: cells.natural_key(ids[i])))

    def grown(values: np.ndarray, blank: float) -> np.ndarray:
        added = np.full((len(more), *values.shape[1:]), blank, values.dtype)
        return np.concatenate([values, added])[order]

    future, past, static = (
        {name: Column(grown(c.values, c.blank), c.categories) for name, c in columns.items()}
        for columns in (panel.future, panel.past, panel.static)
    )
    ids, stop, y = ids[order], grown(panel.stop, panel.stop.max()), grown(panel.y, np.nan)
    table = labels.gather(None, None, ids, settings, panel)
    result = Panel(ids, panel.frequency, panel.grid, stop, y, future, past, static, labels=table)
    if found := panel.mistyped:
        result = replace(result, mistyped=found._replace(rows=np.argsort(order)[found.rows]))
    return result


def _one_grid(old: Panel, new: Panel) -> tuple[pd.Index, int, int]:
    """The periods of both, and where each one's own start among them."""
    own = new.grid
    if isinstance(old.grid, pd.DatetimeIndex):
        zone = old.grid.tz
        own = own.tz_convert(zone) if own.tz and zone else own.tz_localize(None)
        if zone and not own.tz:
            own = own.tz_localize(zone, np.ones(len(own), bool), "shift_forward")
    ends = old.grid[[0, -1]].append(own[[0, -1]].astype(old.grid.dtype))
    periods = old.frequency.span(ordered := ends.sort_values())
    grid = old.frequency.grid(ordered, min(periods, MAX_PERIODS))
    if (places := grid.get_indexer(ends)).min() < 0:
        raise InputError(
            f"these periods, from {cells.show(own[0])}, are not among the model's, which are "
            f"{old.frequency} and end on {cells.show(old.grid[-1])}"
        )
    return grid[: places.max() + 1], places[0], places[2]


def _longest_lull(panel: Panel) -> int:
    """The most periods in a row in which nothing at all sold."""
    sold = np.flatnonzero((panel.y[panel.stop == panel.stop.max()] > 0).any(0))
    return int(np.diff(sold).max(initial=1)) - 1


class Joined(NamedTuple):
    panel: Panel
    absent: pd.Index  # the series that go on without a row
    gap: pd.Index  # the periods between the two
    gap_is_zero: bool


class _Canvas:
    """Lays arrays that end at their own stops on one that ends at `stop`."""

    def __init__(self, stop: np.ndarray, periods: int) -> None:
        self.stop, self.periods = stop, periods

    def lay(
        self, values: np.ndarray, blank: float, rows: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        out = np.full((len(self.stop), self.periods), blank, values.dtype)
        ends = self.periods - self.stop[rows] + stop
        for end in np.unique(ends[ends > 0]):
            width = min(end, values.shape[1])
            out[rows[ends == end], end - width : end] = values[ends == end, -width:]
        return out

    def from_place(self, places: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.arange(self.periods) >= (self.periods - self.stop + places)[:, None])


def _described(old: Panel, new: Panel, rows: np.ndarray) -> tuple[dict[str, Column], pd.DataFrame]:
    """The static covariates and the labels, of which the new ones win where they are known."""
    static = {}
    for name, column in old.static.items():
        values, categories = in_terms_of(column, new.static[name])
        known = ~np.isnan(values) if categories is None else values >= 0
        static[name] = Column(column.values.astype(values.dtype), categories)
        static[name].values[rows[known]] = values[known]
    return static, labels.overlaid(old, new.ids, labels.of(new))


def join(
    old: Panel, new: Panel, has_row: np.ndarray, omits_zeros: bool, settings: Settings, most: int
) -> Joined:
    """The cells of `new` that had a row win. Where it `omits_zeros`, a later cell without one is 0.
    The result holds the last `most` periods."""
    grid, old_first, new_first = _one_grid(old, new)
    old_end, end = old_first + int(old.stop.max()), len(grid)
    lull, known = _longest_lull(old), old.ids
    old = with_series(
        suspects.as_given(old), new.ids[cells.match_ids(new.ids, known) < 0], settings
    )
    everyone, rows = np.arange(len(old.ids)), cells.match_ids(new.ids, old.ids)
    is_old = cells.match_ids(old.ids, known) >= 0
    old_stop, new_stop = old_first + old.stop, new_first + new.stop

    goes_on = (old_stop == old_end) | (omits_zeros and end > old_end)
    stop = np.where(goes_on, end, old_stop)
    stop[rows] = np.maximum(stop[rows], new_stop)
    starts = np.r_[(old_stop - old.periods).clip(0) - stop, new_stop - new.periods - stop[rows]]
    canvas = _Canvas(stop, min(-int(starts.min()), most))
    given = canvas.lay(has_row, False, rows, new_stop)
    is_later = canvas.from_place(old_stop) & is_old[:, None]
    is_kept = canvas.lay(np.logical_or.accumulate(~np.isnan(old.y), 1), False, everyone, old_stop)
    # An earlier gap, in which nothing is known of any series, is filled like the latest periods.
    is_gap = np.isnan(canvas.lay(old.y, np.nan, everyone, old_stop)).all(0)
    is_later |= is_kept & is_gap & canvas.from_place(new_first) & ~canvas.from_place(new_stop.max())
    is_kept &= ~given & ~is_later
    absent = ~given & ~is_kept & (is_later | np.logical_or.accumulate(given, 1))

    def merged(before: Column, after: Column) -> Column:
        values, categories = in_terms_of(before, after)
        earlier = canvas.lay(before.values[:, : old.periods], before.blank, everyone, old_stop)
        later = canvas.lay(values, after.blank, rows, new_stop)
        return Column(np.where(is_kept, earlier, later), categories)

    def carried(name: str, role: str) -> Column:
        column = merged(getattr(old, role)[name], getattr(new, role)[name])
        for t in np.flatnonzero(absent[:, 1:].any(0)):
            np.copyto(column.values[:, t + 1], column.values[:, t], where=absent[:, t + 1])
        return column

    y, gap = merged(Column(old.y), Column(new.y)).values, grid[old_end:new_first]
    gap_is_zero = settings.gaps == "zero" and len(gap) <= lull
    if omits_zeros:
        y[absent] = 0
    y[absent & canvas.from_place(old_end) & ~canvas.from_place(new_first)] = (
        0 if gap_is_zero else np.nan
    )
    future, past = (
        {k: carried(k, role) for k in getattr(old, role)} for role in ("future", "past")
    )
    static, table = _described(old, new, rows)
    panel = Panel(old.ids, old.frequency, grid, stop, y, future, past, static, labels=table)
    return Joined(panel, old.ids[~given.any(1) & (stop > old_stop)], gap, gap_is_zero)
