"""Plays the stock list on a backtest's periods, against a bootstrap of each item's own history."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import sold_out, units
from shmoe.forecast._data.panel import since_launch
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._model.prediction import MODEL
from shmoe.forecast._paths import adjusting, play
from shmoe.forecast._paths.joint import CHUNK_DRAWS, PATHS
from shmoe.forecast._paths.ordering import Sizes
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._scoring.backtest import Backtest

RULE, MATCHED = "Bootstrap", f"{MODEL}, at the bootstrap's service"
# The service levels between which the one that matches the rule's is looked for.
TRIED = 1 - np.geomspace(0.7, 0.001, 12)
USUAL_ORDERS, MOST_OF_HISTORY = 8, 1 / 3  # that a backtest plays, unless it is given its windows


def usual_windows(policy: Policy, h: int, step: int, periods: int) -> int:
    wanted = int((policy.arrival + USUAL_ORDERS * policy.interval).max())
    most = int(MOST_OF_HISTORY * periods - h) // step
    return 1 + max(0, min(math.ceil((wanted - h) / step), most))


def _model(backtest: Backtest, players: list[Policy], n_paths: int) -> play.Record:
    """Each order knows only what the model of its latest cutoff did, and the sales since."""
    panel, held, first = backtest.panel, backtest.held, backtest.windows[0]

    def foresight(period: int, decide: play.Decide, inputs: Sequence[object]) -> np.ndarray:
        history = panel.without_last(held - period)
        latest = [w for w in backtest.windows if w.history.periods <= history.periods][-1]
        return play.decided(latest.model.paths(history, n_paths), decide, inputs)

    run, dependence = first.model.run, first.model.dependence
    factor = adjusting.factor(Fitted(run.result, run.schema, run.history), dependence, players[0])
    players = [each.aimed(dependence).leaner(factor) for each in players]
    return play.play(backtest.demand, held, players, foresight)


def _bootstrap(backtest: Backtest, policy: Policy, n_paths: int) -> play.Record:
    """Draws each period from the item's own since its first sale, and orders in the same way."""
    rng, ahead = np.random.default_rng(0), max(1, int(policy.cover.max()))
    chunk = max(1, CHUNK_DRAWS // (ahead * n_paths))

    def foresight(period: int, decide: play.Decide, _: Sequence[object]) -> np.ndarray:
        history = backtest.panel.without_last(backtest.held - period)
        y, unit = units.as_written(sold_out.demand(history)), units.counted(history).unit
        unit, orders = np.ones(len(y)) if unit is None else unit, []
        for rows in np.split(np.arange(len(y)), range(chunk, len(y), chunk)):
            counted = since_launch(y[rows])
            sales = -np.sort(-np.where(counted, y[rows], 0), axis=1)
            picks = rng.random((len(rows), ahead * n_paths)) * counted.sum(1, keepdims=True)
            draws = np.take_along_axis(sales, picks.astype(int), 1).reshape(-1, ahead, n_paths)
            orders.append(decide(rows, draws.cumsum(1, np.float64), Sizes(unit, unit).rows(rows)))
        return np.vstack(orders)

    return play.play(backtest.demand, backtest.held, [policy], foresight)


def _measures(record: play.Record, policy: Policy, price: np.ndarray | None) -> pd.DataFrame:
    """A row a player. docs/stock.md defines them."""
    demand, counts, is_last, left, short = record
    if is_lost := policy.lost_sales.any():
        unmet, asked = (play.trailing(part, policy.interval) for part in (short, demand))
    else:
        unmet, asked = -left.clip(max=0), play.trailing(demand, policy.cover)
    stock = left.clip(0).sum(2, where=counts) / counts.sum(1).clip(1)
    waited = short[:, counts].sum(1) / (demand[counts].sum() or np.nan)
    columns = {
        "cost": record.costs(policy).sum((1, 2)) if policy.has_costs.any() else None,
        "service": (unmet[:, is_last].round(units.PLACES) == 0).mean(1),
        "fill rate": 1 - unmet[:, is_last].sum(1) / (asked[is_last].sum() or np.nan),
        "on time": None if is_lost else 1 - waited,
        "stock": stock.sum(1),
        "stock value": None if price is None else stock @ np.nan_to_num(price),
    }
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


def _matched(tried: pd.DataFrame, service: float) -> dict[str, pd.Series]:
    """Between the two tried levels whose service lies either side of it."""
    if not (enough := tried["service"].to_numpy() >= service).any():
        return {}
    below, above = tried.iloc[max(0, enough.argmax() - 1)], tried.iloc[enough.argmax()]
    share = (above["service"] - service) / (above["service"] - below["service"] or np.inf)
    row = above + share * (below - above)
    row["service"] = max(row["service"], service)  # against rounding
    return {MATCHED: row}


def score(
    backtest: Backtest, policy: Policy, price: np.ndarray | None = None, n_paths: int = PATHS
) -> pd.DataFrame:
    """Without costs, a last row has the model at a service level that is chosen in hindsight."""
    rule = _bootstrap(backtest, policy, n_paths)
    if not rule.counts.any():
        raise InputError("no item has a known sale after its lead time in this backtest")
    ones, levels = np.ones(len(policy.target)), () if policy.has_costs.any() else TRIED
    others = [policy._replace(target=level * ones, is_fill_rate=ones == 0) for level in levels]
    ours = _measures(_model(backtest, [policy, *others], n_paths), policy, price)
    theirs = _measures(rule, policy, price).iloc[0]
    rows = {MODEL: ours.iloc[0], RULE: theirs, **_matched(ours[1:], theirs["service"])}
    return pd.DataFrame(rows).T
