"""Joins newer rows, or new series, to a panel."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels, suspects
from shmoe.forecast._data.frequency import MAX_PERIODS
from shmoe.forecast._data.memory import check_size
from shmoe.forecast._data.panel import Column, Panel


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


def with_series(panel: Panel, more: pd.Index) -> Panel:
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
    table = labels.for_ids(panel, ids)
    result = Panel(ids, panel.frequency, panel.grid, stop, y, future, past, static, labels=table)
    if panel.sold_out is not None:
        result = replace(result, sold_out=grown(panel.sold_out, False))
    if found := panel.mistyped:
        result = replace(result, mistyped=found._replace(rows=np.argsort(order)[found.rows]))
    return result


class Timeline(NamedTuple):
    """The periods of a saved panel and a new one, and where each one's series stop among them."""

    grid: pd.Index
    old_stop: np.ndarray
    new_stop: np.ndarray

    @classmethod
    def of(cls, old: Panel, new: Panel) -> Timeline:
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
        return cls(grid[: places.max() + 1], places[0] + old.stop, places[2] + new.stop)


def moved(column: Column, stop: np.ndarray, onto: np.ndarray | int, periods: int) -> np.ndarray:
    """Rows that end at the places `stop`, as rows of `periods` that end at `onto`."""
    values, width = column.values, column.values.shape[1]
    out = np.full((len(values), periods), values.dtype != bool and column.blank, values.dtype)
    shifts = onto - stop + width - periods
    for shift in np.unique(shifts):
        first, last, rows = max(0, -shift), min(periods, width - shift), shifts == shift
        if first < last:
            out[rows, first:last] = values[rows, first + shift : last + shift]
    return out


def _described(old: Panel, new: Panel, rows: np.ndarray) -> tuple[dict[str, Column], pd.DataFrame]:
    """The static covariates and the labels, of which the new ones win where they are known."""
    static = {}
    for name, column in old.static.items():
        values, categories = in_terms_of(column, new.static[name])
        known = ~np.isnan(values) if categories is None else values >= 0
        static[name] = Column(column.values.astype(values.dtype), categories)
        static[name].values[rows[known]] = values[known]
    return static, labels.overlaid(old, new.ids, labels.of(new))


class Absences(NamedTuple):
    """Which cells with no row are zero sales. The others are unknown."""

    in_the_file: bool  # between a series' rows
    all_later: bool  # any after the saved history, up to the file's last date
    gap: bool  # between the saved history and the file
    unknown: bool  # those in the file's dates that an earlier join left open


def join(old: Panel, new: Panel, has_row: np.ndarray, zero: Absences) -> tuple[Panel, pd.Index]:
    """The cells of `new` that had a row win, and nothing else that was known changes. Also gives
    the series that go on without a row."""
    known_ids = old.ids
    old = with_series(suspects.as_given(old), new.ids[cells.match_ids(new.ids, known_ids) < 0])
    (grid, old_stop, new_stop), rows = Timeline.of(old, new), cells.match_ids(new.ids, old.ids)
    end, old_end, new_end = len(grid), old_stop.max(), new_stop.max()
    new_first = new_end - len(new.grid)

    goes_on = (old_stop == old_end) | (zero.all_later and end > old_end)
    stop = np.where(goes_on, end, old_stop)
    stop[rows] = np.maximum(stop[rows], new_stop)
    spans = stop - (old_stop - old.periods).clip(0), stop[rows] - (new_stop - new.periods).clip(0)
    periods = int(max(span.max() for span in spans))
    check_size(len(stop), periods)

    def from_place(places: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.arange(periods) >= (periods - stop + places)[:, None])

    def earlier(column: Column) -> np.ndarray:
        return moved(column.cut(slice(old.periods)), old_stop, stop, periods)

    def later(column: Column) -> np.ndarray:
        own = moved(column, new_stop, stop[rows], periods)
        out = np.full((len(stop), periods), own.dtype != bool and column.blank, own.dtype)
        out[rows] = own
        return out

    given, y = later(Column(has_row)), earlier(Column(old.y))
    has_begun, is_dated = np.logical_or.accumulate(~np.isnan(y), 1), from_place(new_first)
    is_dated &= ~from_place(new_end)
    is_awaited = (np.isnan(y) | ~is_dated).all(1) & given.any(1)
    is_open = from_place(old_stop) | (is_dated & np.isnan(y) & (zero.unknown | is_awaited[:, None]))
    is_kept = has_begun & ~is_open & ~given
    after_a_row = np.logical_or.accumulate(given, 1)
    absent = ~given & ~is_kept & (has_begun | after_a_row)

    def merged(before: Column, after: Column) -> Column:
        after = in_terms_of(before, after)
        values = np.where(is_kept, earlier(before), later(after))
        for t in np.flatnonzero(absent[:, 1:].any(0)):
            np.copyto(values[:, t + 1], values[:, t], where=absent[:, t + 1])
        return Column(values, after.categories)

    is_inside = after_a_row & np.logical_or.accumulate(given[:, ::-1], 1)[:, ::-1]
    is_zero = np.where(is_inside, zero.in_the_file, zero.all_later)
    is_zero[from_place(old_end) & ~from_place(new_first)] = zero.gap
    y = np.where(given, later(Column(new.y)), y)
    y[absent & is_zero] = 0
    future, past = (
        {name: merged(column, getattr(new, role)[name]) for name, column in columns.items()}
        for role, columns in (("future", old.future), ("past", old.past))
    )
    static, table = _described(old, new, rows)
    panel = Panel(old.ids, old.frequency, grid, stop, y, future, past, static, labels=table)
    if old.sold_out is not None or new.sold_out is not None:
        marks = later(Column(new.is_sold_out)), earlier(Column(old.is_sold_out))
        panel = replace(panel, sold_out=np.where(given, *marks))
    return panel, old.ids[~given.any(1) & (stop > old_stop)]
