"""Learns from a panel's own past whether orders by cost should be leaner or fuller.

An order is the cheapest for the periods that it answers for. That overlooks what its leftovers
cost later, and any error of the forecast. So the past is played at several holding costs, and each
play is charged the true one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from shmoe.forecast._data import sold_out
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._model.prediction import predict_windows
from shmoe.forecast._paths import play
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast.metrics import known_mean

# On the holding cost. The first changes nothing, and wins a tie.
FACTORS = 2 ** (np.array([0, 1, 2, 3, -1, -2]) / 2)
MOST_ORDERS, MOST_OF_HISTORY, MOST_FORECASTS, PATHS = 52, 0.5, 12_000, 200
LEAST_BLOCKS = 3  # of two covers each, which are taken to err apart
SURE = 2  # standard errors


def _sample(panel: Panel, policy: Policy, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About so many rows, and how many each stands for. The costliest are the likeliest."""
    stakes = np.nan_to_num(known_mean(panel.y, axis=1) * policy.holding_cost * policy.shortage_cost)
    rows = np.argsort(stakes, kind="stable")[np.count_nonzero(stakes == 0) :]
    sizes = np.sqrt(stakes[rows])
    chances = np.ones(len(rows)) if len(rows) <= count else (count * sizes / sizes.sum()).clip(0, 1)
    is_taken = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    return rows[is_taken], 1 / chances[is_taken]


def _margins(gains: np.ndarray, block: int) -> np.ndarray:
    """Each play's total gain [S, T], less its error: the larger of that by item and by time."""
    by_time = np.add.reduceat(gains.sum(1), np.arange(0, gains.shape[2], block), 1)
    errors = [parts.std(1) * np.sqrt(parts.shape[1] + 1) for parts in (gains.sum(2), by_time)]
    return np.asarray(gains.sum((1, 2)) - SURE * np.maximum(*errors))


def _foresight(
    fitted: Fitted, dependence: Dependence, periods: int, reviews: np.ndarray
) -> play.Foresight:
    """At those of the history's last `periods`. A series' forecasts are made side by side, so that
    they share the guard's."""
    network, schema, panel = fitted
    counts, unit, _ = sold_out.counted_demand(panel, schema.unit)
    origins, rows = np.meshgrid(panel.periods - periods + reviews, range(len(panel.y)))
    forecasts = predict_windows(network, schema, counts, rows.ravel(), origins.ravel())

    def foresight(period: int, decide: play.Decide, inputs: Sequence[object]) -> np.ndarray:
        forecast = forecasts[int(reviews.searchsorted(period)) :: len(reviews)].with_unit(unit)
        paths = Paths(panel.without_last(periods - period), forecast, dependence, PATHS)
        return play.decided(paths, decide, inputs)

    return foresight


def factor(fitted: Fitted, dependence: Dependence, policy: Policy) -> float:
    """For `Policy.leaner`: 1, unless another clearly cost less on the model's history."""
    if not policy.has_costs.any():
        return 1.0
    panel, priced = fitted.history, policy.rows(policy.has_costs)
    cover, intervals = int(np.median(priced.cover)), np.unique(priced.interval)
    periods = min(int(MOST_OF_HISTORY * panel.periods), cover + MOST_ORDERS * int(intervals[0]))
    if periods < LEAST_BLOCKS * 2 * cover:
        return 1.0
    reviews = np.flatnonzero((np.arange(periods) % intervals[:, None] == 0).any(0))
    rows, weights = _sample(panel, policy, MOST_FORECASTS // len(reviews))
    if not len(rows):
        return 1.0

    panel, policy = panel.of_rows(rows), policy.rows(rows)
    foresight = _foresight(fitted._replace(history=panel), dependence, periods, reviews)
    players = [policy.leaner(each) for each in FACTORS]
    costs = play.play(sold_out.demand(panel), periods, players, foresight).costs(policy)
    return float(FACTORS[_margins((costs[0] - costs) * weights[:, None], 2 * cover).argmax()])
