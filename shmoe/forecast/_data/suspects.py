"""Finds the cells that look mistyped, and keeps, caps or masks them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells
from shmoe.forecast._data.panel import Column, Mistyped, Panel
from shmoe.forecast.metrics import known_mean

# How far a series' 1, 2, ... largest sales must stand above its next. Large orders that come back
# are demand, so the bar rises steeply.
RATIOS = np.array([10, 250, 2000, 2000, 2000])
FEW_SALES = 30  # with this many others, the bar is twice as high
LONE_RATIO = 100  # for a series' only sale, against the other series' large ones
RARE = 0.1  # of a series' periods, that have a covariate's value if it stands out
MOST_LIFT = 50  # over the next largest sale, that such a value may explain
SHOWN = 10
OUTCOMES = {
    "cap": "cut to the series' next largest sale",
    "keep": "kept, with a limited pull on the model",
    "mask": "treated as unknown",
}


class Suspects(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    next_largest: np.ndarray


def _largest(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' largest sales, falling, and its count of sales."""
    keep, tops, counts = len(RATIOS) + 1, [], []
    for rows in np.array_split(y, 64):
        padded = np.pad(np.fmax(rows, 0), ((0, 0), (keep, 0)))
        tops.append(np.sort(np.partition(padded, -keep, axis=1)[:, -keep:])[:, ::-1])
        counts.append(np.count_nonzero(padded, axis=1))
    return np.concatenate(tops), np.concatenate(counts)


class Bars(NamedTuple):
    """What a series' largest sales are held against, beyond its own other sales."""

    usual: float  # where many series have one towering sale, that is how these goods sell
    large: float  # the largest second sale of any series
    lone: float  # the most that a series' only sale may be


def _jumps(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_largest`, and how far each of those sales stands above the next."""
    top, sales = _largest(y)
    others = np.maximum(sales[:, None] - np.arange(1, top.shape[1]), 1)
    below = np.where(top[:, 1:] > 0, top[:, 1:], np.inf)
    return top, sales, top[:, :-1] / below / (1 + FEW_SALES / others)


def _bars(top: np.ndarray, jump: np.ndarray) -> Bars:
    usual = np.quantile(jump[:, 0], 0.75, method="lower") if len(top) >= 10 else 0
    large = float(top[:, 1].max())
    return Bars(float(usual), large, LONE_RATIO * large * (1 + FEW_SALES / len(top)))


def bars_of(y: np.ndarray) -> Bars:
    top, _, jump = _jumps(y)
    return _bars(top, jump)


def find(y: np.ndarray, bars: Bars | None = None) -> Suspects:
    """With `bars`, a series' suspects do not depend on the other series."""
    top, sales, jump = _jumps(y)
    bars = bars or _bars(top, jump)
    wild = jump > np.maximum(RATIOS, 4 * bars.usual)
    last_wild = wild.shape[1] - 1 - wild[:, ::-1].argmax(1)
    limit = np.where(wild.any(1), top[np.arange(len(y)), last_wild + 1], np.inf)
    if bars.large:
        limit[(sales == 1) & (top[:, 0] > bars.lone)] = bars.large
    marked = np.flatnonzero(np.isfinite(limit))
    rows, columns = np.nonzero(y[marked] > limit[marked, None])
    return Suspects(marked[rows], columns, limit[marked[rows]])


def _stands_out(column: Column, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whether each cell's value is a rare category of its series, or among its farthest numbers."""
    values = column.values[rows]
    own = values[np.arange(len(rows)), columns, None]
    if column.categories is not None:
        return np.asarray(((values == own).mean(1) <= RARE) & (own[:, 0] >= 0))
    usual = known_mean(values, axis=1)[:, None]
    as_far = (np.abs(values - usual) >= np.abs(own - usual)).sum(1)
    return np.asarray((as_far > 0) & (as_far <= RARE * (~np.isnan(values)).sum(1)))


def _unplanned(panel: Panel, bars: Bars | None = None) -> Suspects:
    """A large sale is no suspect where a covariate that was known in advance stands out too."""
    rows, columns, next_largest = found = find(panel.y, bars)
    is_planned = np.zeros(len(rows), bool)
    for column in panel.future.values():
        is_planned |= _stands_out(column.cut(slice(panel.periods)), rows, columns)
    is_planned &= panel.y[rows, columns] <= MOST_LIFT * next_largest
    return Suspects(*(part[~is_planned] for part in found))


def examine(panel: Panel, bars: Bars | None = None) -> Panel:
    """The panel with its suspects, which later steps then need not look for."""
    return replace(panel, examined=(panel.y, _unplanned(panel, bars) if bars else _of(panel)))


def _of(panel: Panel) -> Suspects:
    y, found = panel.examined or (None, None)
    return found if y is panel.y and found is not None else _unplanned(panel)


def treat(panel: Panel, policy: str) -> Panel:
    """Treating the result again changes nothing."""
    (rows, columns, next_largest), y = _of(panel), panel.y
    if len(rows):
        places = panel.stop[rows] - panel.periods + columns
        panel = replace(panel, mistyped=Mistyped(rows, places, y[rows, columns]))
        if policy != "keep":
            y = y.copy()
            y[rows, columns] = next_largest if policy == "cap" else np.nan
    return as_treated(replace(panel, y=y))


def as_given(panel: Panel) -> Panel:
    """Undoes `treat`."""
    y = panel.y
    if panel.mistyped:
        (rows, places, sales), y = panel.mistyped, y.copy()
        columns = places - panel.stop[rows] + panel.periods
        y[rows[columns >= 0], columns[columns >= 0]] = sales[columns >= 0]
    return replace(panel, y=y, mistyped=None, examined=None)


def as_treated(panel: Panel) -> Panel:
    """For a part of a treated panel, among whose sales others might now stand out."""
    nowhere = np.empty(0, np.int64)
    return replace(panel, examined=(panel.y, Suspects(nowhere, nowhere, np.empty(0, np.float32))))


def to_frame(panel: Panel) -> pd.DataFrame:
    """unique_id, ds, y and next_largest, with the wildest first."""
    rows, columns, next_largest = _of(panel)
    sales, stamps = panel.y[rows, columns], panel.grid[panel.stop[rows] - panel.periods + columns]
    frame = {"unique_id": panel.ids[rows], "ds": stamps, "y": sales, "next_largest": next_largest}
    order = np.argsort(next_largest / sales, kind="stable")
    return pd.DataFrame(frame).iloc[order].reset_index(drop=True)


def _shown(sale: float) -> str:
    return np.format_float_positional(np.float32(sale), trim="-")


def describe(suspects: pd.DataFrame, policy: str, most: int = SHOWN) -> str:
    """For a frame from `to_frame`."""
    lines = [
        f"  {cells.show(name)} on {cells.show(day)}: {_shown(y)}, where the next is {_shown(usual)}"
        for name, day, y, usual in suspects.head(most).itertuples(index=False)
    ]
    lines += [f"  and {len(suspects) - most:,} more"] * (len(suspects) > most)
    count = "1 sale looks" if len(suspects) == 1 else f"{len(suspects):,} sales look"
    choices = "outliers= (--outliers) takes keep, cap or mask"
    return "\n".join([f"{count} mistyped, and will be {OUTCOMES[policy]}; {choices}", *lines])
