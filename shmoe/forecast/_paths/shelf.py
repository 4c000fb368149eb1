"""Each item's shelf over the coming periods, as it runs down and as orders arrive."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, frames
from shmoe.forecast._paths import play, sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.ordering import Sizes
from shmoe.forecast._paths.policy import MIN_ORDER
from shmoe.forecast._paths.position import ON_HAND
from shmoe.forecast._paths.request import LEAD_TIME
from shmoe.forecast.settings import Settings

BAND = (0.1, 0.9)
COLUMNS = ("opening", "shelf", "shelf-lo-80", "shelf-hi-80", "shortage_chance")
RULES = {
    "lead_time": LEAD_TIME,
    "on_hand": ON_HAND,
    "order": MIN_ORDER._replace(argument="order", what="order"),
}


def project(
    paths: Paths, orders: pd.DataFrame, coming: np.ndarray, settings: Settings
) -> pd.DataFrame:
    """For a stock list that has all the paths' series, and the open orders that are `coming`."""
    panel, h, by_id = paths.panel, paths.h, orders.set_index(settings.id_col)
    lead, on_hand, order = (rule.values(by_id[name], panel) for name, rule in RULES.items())
    ordered = order[:, None] * (np.arange(h) == np.ceil(lead.round(9))[:, None])
    arriving, lost_sales = coming[:, :h] + ordered, "expected_lost" in orders

    def run_down(rows: np.ndarray, totals: np.ndarray, _: Sizes) -> np.ndarray:
        demand, found = np.diff(totals, axis=1, prepend=0), np.empty((len(rows), h, len(COLUMNS)))
        shelf = on_hand[rows, None]
        for t in range(h):
            opening = shelf + arriving[rows, t, None]
            shelf, short = play.served(opening, demand[:, t], lost_sales)
            band, chance = sums.of_draws(shelf, BAND), (short > 0).mean(1)
            found[:, t] = np.c_[opening.mean(1), shelf.mean(1), band, chance]
        return found

    found = play.decided(paths, run_down, [on_hand, arriving, lost_sales])
    columns = {"on_order": coming[:, :h], "order": ordered, "demand": paths.forecast.mean.numpy()}
    columns |= dict(zip(COLUMNS, found.transpose(2, 0, 1), strict=True))
    return frames.to_frame(panel, settings, columns)


def listed_rows(orders: pd.DataFrame, ids: pd.Index, settings: Settings) -> np.ndarray:
    """Those of the series that a stock list has."""
    cells.require_columns(orders, [settings.id_col, *RULES], "orders")
    listed = cells.factorize(orders[settings.id_col])[1]
    if not len(listed):
        raise InputError("orders has no rows")
    if (rows := cells.match_ids(listed, ids)).min() < 0:
        raise InputError(
            f"orders has series {cells.show(listed[rows.argmin()])}, but the sales do not"
        )
    return np.sort(rows)
