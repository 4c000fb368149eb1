"""What each item has: its shelf, and its open orders."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._paths.policy import MOST_UNITS
from shmoe.forecast._paths.request import ByItem, Rule
from shmoe.forecast.settings import Settings

ON_HAND = Rule("on_hand", "stock on hand", "a number of units", lambda v: np.abs(v) < MOST_UNITS)
QUANTITY = "quantity"


class Position(NamedTuple):
    shelf: np.ndarray  # [S]; below 0 by what customers wait for
    coming: np.ndarray  # [S, h + 1]: what can first be sold in each period, and all that is later

    def rows(self, rows: np.ndarray) -> Position:
        return Position(self.shelf[rows], self.coming[rows])

    def due(self, periods: np.ndarray) -> np.ndarray:
        """[S]: what arrives in each item's first `periods`."""
        is_due = np.arange(self.coming.shape[1]) < periods[:, None]
        return np.asarray(self.coming.sum(1, where=is_due))


def shelves(on_hand: ByItem, panel: Panel, latest: pd.DataFrame | None) -> np.ndarray:
    """`latest` has the static columns that came with the latest sales, by id."""
    if not isinstance(on_hand, str):
        return ON_HAND.values(on_hand, panel)
    if latest is None or on_hand not in latest:
        raise InputError(
            f"the latest rows have no column {on_hand!r} with one value a series, and an "
            "earlier stock on hand would be out of date. Give it with them, or in static_df "
            "(--on-hand COLUMN=FILE)"
        )
    return ON_HAND.values(latest[on_hand], panel)


def _quantities(column: pd.Series) -> np.ndarray:
    values = cells.numbers(column).astype(np.float64)
    if (bad := ~((values >= 0) & (values < MOST_UNITS))).any():
        row = int(bad.argmax())
        shown = "empty" if np.isnan(values[row]) else f"{values[row]:g}"
        raise InputError(
            f"{cells.row_name(column, row)} of the open orders: the quantity is {shown}, but must "
            "be a number from 0 up"
        )
    return values


def _places(column: pd.Series, panel: Panel, h: int) -> np.ndarray:
    """In the grid. A date between two periods' own counts for the later."""
    (codes, stamps), grid = cells.time_stamps(column), panel.grid_ahead(h)
    if isinstance(stamps, pd.DatetimeIndex) != isinstance(grid, pd.DatetimeIndex):
        raise InputError(
            "the open orders and the sales must both hold dates, or both number periods"
        )
    if isinstance(grid, pd.DatetimeIndex):
        stamps = stamps.tz_convert(grid.tz) if stamps.tz and grid.tz else stamps
        stamps, grid = (each.tz_localize(None).as_unit("us") for each in (stamps, grid))
        if panel.frequency.days >= 1:
            stamps, grid = stamps.normalize(), grid.normalize()
    return np.asarray(pd.Series(grid).cummax().searchsorted(stamps)[codes])


def arrivals(on_order: pd.DataFrame | None, panel: Panel, settings: Settings) -> np.ndarray:
    """`Position.coming`."""
    h, coming = settings.h, np.zeros((len(panel.ids), settings.h + 1))
    if on_order is None:
        return coming
    cells.require_columns(on_order, [settings.id_col, settings.time_col, QUANTITY], "on_order")
    if on_order.empty:
        return coming
    codes, found = cells.factorize(on_order[settings.id_col])
    rows, quantity = cells.match_ids(found, panel.ids), _quantities(on_order[QUANTITY])
    if len(strangers := found[rows < 0]):
        names = cells.listed(map(cells.show, strangers))
        if len(strangers) == len(found):
            raise InputError(f"none of the open orders is for a series of the sales: {names}")
        warnings.warn(f"{names}: on order, but absent from the sales", stacklevel=4)
    rows = rows[codes]
    steps = _places(on_order[settings.time_col], panel, h) - panel.stop[rows]
    if (is_late := (steps < 0) & (rows >= 0) & (quantity > 0)).any():
        names = cells.listed(map(cells.show, panel.ids[np.unique(rows[is_late])]))
        text = f"{names}: an open order is overdue, and is taken to arrive in the coming period"
        warnings.warn(text, stacklevel=4)
    np.add.at(coming, (rows[rows >= 0], steps[rows >= 0].clip(0, h)), quantity[rows >= 0])
    return coming
