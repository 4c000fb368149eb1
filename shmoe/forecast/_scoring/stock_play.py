"""Plays the stock list on a backtest's periods, against a bootstrap of each item's own history."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels, units
from shmoe.forecast._data.panel import Panel, since_launch
from shmoe.forecast._model.prediction import MODEL
from shmoe.forecast._paths import sums
from shmoe.forecast._paths.joint import PATHS, Paths
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._paths.request import ByItem, Rule
from shmoe.forecast._paths.stock import in_lots, level_of, lots_of, setter
from shmoe.forecast._reading import describing
from shmoe.forecast._scoring.backtest import Backtest, Window
from shmoe.forecast.settings import Settings

RULE, MATCHED = "Bootstrap", f"{MODEL}, at the bootstrap's service"
# The service levels among which the one that matches the rule's is looked for.
TRIED = 1 - np.geomspace(0.7, 0.001, 120)
PRICE = Rule("price", "price", "a number from 0 up", lambda v: v >= 0, may_lack=True)


def prices(
    price: ByItem, df: pd.DataFrame | None, panel: Panel, settings: Settings
) -> np.ndarray | None:
    """[S]. A column of `df` may change over time, and gives its median."""
    df = pd.DataFrame() if df is None else df
    if price is None:
        price = describing.price(
            [*df.select_dtypes("number"), *labels.of(panel).select_dtypes("number")]
        )
    if isinstance(price, str) and price in df:
        values = pd.Series(cells.numbers(df[price])).clip(lower=0)
        price = values.groupby(df[settings.id_col].to_numpy()).median()
    return None if price is None else PRICE.values(price, panel)


def _bootstrap(
    window: Window, policy: Policy, unit: np.ndarray, periods: np.ndarray, n_paths: int
) -> np.ndarray:
    """Sums of so many periods, drawn from the item's own since its first sale."""
    rng, levels = np.random.default_rng(0), np.zeros(len(periods))
    for row, y in enumerate(window.history.y):
        if len(sales := y[since_launch(y[None])[0]]):
            draws = rng.choice(sales, (1, n_paths, periods[row])).sum(2, np.float64)
            own = policy.target[[row]], policy.is_fill_rate[[row]], unit[[row]]
            levels[row] = level_of(draws, *own)[0]
    return levels


def _play(window: Window, policy: Policy, n_paths: int) -> np.ndarray:
    """[items, 4 + TRIED]: each one's row, its demand, and the stock of the rule, of the model, and
    of the model at each tried level. Periods whose sales are unknown count for none of them."""
    known = ~np.isnan(window.actual) & (np.arange(window.actual.shape[1]) < policy.cover[:, None])
    paths = Paths(window.history, window.forecast, window.learn(), n_paths)
    (unit, lot), rows = lots_of(paths), np.arange(len(known))
    asked = setter(paths, policy, lot)

    def reduce(some: np.ndarray, draws: np.ndarray) -> np.ndarray:
        tried = sums.of_draws(in_lots(draws[:, 0], lot[some]), list(TRIED))
        return np.c_[asked(some, draws), tried]

    levels = sums.reduce_totals(paths, [(sums.Total(rows, policy.cover), reduce)], known, policy)[0]
    demand = np.where(known, window.actual, 0).sum(1, np.float64).round(units.PLACES)
    played = np.c_[rows, demand, _bootstrap(window, policy, unit, known.sum(1), n_paths), levels]
    return np.asarray(played[known.any(1)])


def score(
    backtest: Backtest, policy: Policy, price: np.ndarray | None = None, n_paths: int = PATHS
) -> pd.DataFrame:
    """The share of items whose stock sufficed, the share of the units that were served, and the
    stock of all items in the mean window. The last row's level is chosen in hindsight."""
    played = np.vstack([_play(window, policy, n_paths) for window in backtest.windows])
    if not len(played):
        raise InputError("no item has a known sale within its lead time in this backtest")
    rows, demand, levels = played[:, 0].astype(int), played[:, 1:2], played[:, 2:]
    columns = {
        "service": (demand <= levels).mean(0),
        "fill rate": np.minimum(demand, levels).sum(0) / (demand.sum() or np.nan),
        "stock": levels.sum(0) / len(backtest.windows),
    }
    if price is not None:
        columns["stock value"] = np.nan_to_num(price[rows]) @ levels / len(backtest.windows)
    table = pd.DataFrame(columns)
    enough = table[2:][table["service"][2:] >= table["service"][0]].head(1)
    names = [MODEL, RULE, *[MATCHED] * len(enough)]
    return pd.concat([table.loc[[1, 0]], enough]).set_axis(names)
