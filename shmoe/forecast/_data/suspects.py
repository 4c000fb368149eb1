"""Finds the cells that look mistyped, and keeps, caps or masks them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells
from shmoe.forecast._data.panel import Panel

# How far a series' 1, 2, ... largest sales must stand above its next. Large orders that come back
# are demand, so the bar rises steeply.
RATIOS = np.array([10, 250, 2000, 2000, 2000])
FEW_SALES = 30  # with this many others, the bar is twice as high
LONE_RATIO = 100  # for a series' only sale, against the other series' large ones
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


def find(y: np.ndarray) -> Suspects:
    top, sales = _largest(y)
    others = np.maximum(sales[:, None] - np.arange(1, top.shape[1]), 1)
    below = np.where(top[:, 1:] > 0, top[:, 1:], np.inf)
    jump = top[:, :-1] / below / (1 + FEW_SALES / others)
    # Where many series have one towering sale, that is how these goods sell.
    usual = np.quantile(jump[:, 0], 0.75, method="lower") if len(y) >= 10 else 0
    wild = jump > np.maximum(RATIOS, 4 * usual)
    last_wild = wild.shape[1] - 1 - wild[:, ::-1].argmax(1)
    limit = np.where(wild.any(1), below[np.arange(len(y)), last_wild], np.inf)
    if large := top[:, 1].max():
        limit[(sales == 1) & (top[:, 0] > LONE_RATIO * large * (1 + FEW_SALES / len(y)))] = large
    marked = np.flatnonzero(np.isfinite(limit))
    rows, columns = np.nonzero(y[marked] > limit[marked, None])
    return Suspects(marked[rows], columns, limit[marked[rows]])


def examine(panel: Panel) -> Panel:
    """The panel with its suspects, which later steps then need not look for."""
    return replace(panel, examined=(panel.y, _of(panel)))


def _of(panel: Panel) -> Suspects:
    y, found = panel.examined or (None, None)
    return found if y is panel.y and found is not None else find(panel.y)


def treat(panel: Panel, policy: str) -> Panel:
    """Treating the result again changes nothing."""
    if policy == "keep":
        return panel
    found, y = _of(panel), panel.y
    if len(found.rows):
        y = y.copy()
        y[found.rows, found.columns] = found.next_largest if policy == "cap" else np.nan
    return as_treated(replace(panel, y=y))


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


def describe(suspects: pd.DataFrame, policy: str, most: int = SHOWN) -> str:
    """For a frame from `to_frame`."""
    lines = [
        f"  {cells.show(series)} on {cells.show(stamp)}: {y:.0f}, where the next is {usual:.0f}"
        for series, stamp, y, usual in suspects.head(most).itertuples(index=False)
    ]
    lines += [f"  and {len(suspects) - most:,} more"] * (len(suspects) > most)
    count = "1 sale looks" if len(suspects) == 1 else f"{len(suspects):,} sales look"
    choices = "outliers= (--outliers) takes keep, cap or mask"
    return "\n".join([f"{count} mistyped, and will be {OUTCOMES[policy]}; {choices}", *lines])
