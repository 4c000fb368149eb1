"""The stock on hand, from a column of the sales: each item's latest, added up over its places."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._reading import contents, words
from shmoe.forecast._reading.records import Records
from shmoe.forecast._reading.tables import Table


def _places(rows: pd.DataFrame, frame: pd.DataFrame, records: Records) -> list[np.ndarray]:
    """The codes of the stores. Unlike a customer, one says so, or has a row in most periods."""
    cell = rows.groupby(["unique_id", "ds"], observed=True).ngroup().to_numpy()
    found = []
    for name in records.splitters:
        codes = contents.codes_of(frame[name])
        is_full = 2 * len(rows) > (cell.max() + 1) * codes.max()
        if words.has(name, words.PLACE) or (
            is_full and contents.is_unique(contents.joint(cell, codes))
        ):
            found.append(codes)
    return found


def _times(rows: pd.DataFrame, frame: pd.DataFrame) -> pd.Series:
    """With the time of day, where that has a column of its own."""
    clocks = [name for name, column in frame.items() if contents.is_clock(column)]
    if not clocks or rows["ds"].dtype.kind != "M":
        return rows["ds"]
    times = pd.to_datetime(frame[clocks[0]].astype(object), format="mixed", errors="coerce")
    return rows["ds"].dt.normalize() + (times - times.dt.normalize()).fillna(pd.Timedelta(0)).array


def latest(table: Table, records: Records, df: pd.DataFrame, name: str) -> pd.Series:
    """By id, from the rows `df` of `records`. Among rows of one time, the file's order counts if
    that follows the dates."""
    rows = df[["unique_id", "ds"]].assign(stock=cells.numbers(df[name])).dropna()
    if rows.empty:
        raise InputError(f"{name} is empty in every row, so there is no stock on hand")
    frame = table.frame.iloc[:, : 0 if records.is_wide else None].loc[rows.index]
    labels = table.frame[list(records.splitters)].loc[rows.index]
    shelf = contents.joint(rows["unique_id"].array.codes, *_places(rows, labels, records))
    rows = rows.assign(ds=_times(rows, frame), shelf=shelf, row=rows.index).reset_index(drop=True)

    steps = rows["ds"].rank(method="dense").groupby(shelf).diff()
    direction = int((steps > 0).any()) - int((steps < 0).any())
    last = rows[rows["ds"] == rows.groupby("shelf")["ds"].transform("max")][:: direction or 1]
    if not direction and (differs := last.groupby("shelf")["stock"].transform("nunique") > 1).any():
        first = last[differs].iloc[0]
        raise InputError(
            f"row {first['row']}: the last rows of {cells.show(first['unique_id'])} differ in "
            f"{name}, and nothing says which is the latest. Give their times, or a file with a "
            f"row an item (--on-hand {name}=FILE)"
        )
    return last.groupby("shelf").tail(1).groupby("unique_id", observed=True)["stock"].sum()
