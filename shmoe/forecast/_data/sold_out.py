"""The demand of periods that sold out, of which the sales are only a lower bound.

Each series is fitted alone, by expectation-maximisation: a negative binomial whose mean is a
moving level, times a factor for the point in its shortest cycle and for each planned covariate. A
sold-out period then takes a value from that distribution's tail, so the spread is kept too.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data import units
from shmoe.forecast._data.panel import MAX_SALES, Panel, since_launch

MOST_ROUNDS, SETTLED = 60, 1e-3  # the latter is a change in the unserved demand, over the sales
PRIOR_PERIODS = 2  # of usual sales, that each level, factor and dispersion starts from
CELLS_AT_ONCE = 2**20
FIRST_PERIODS = 16  # whose sales pick a series' quantiles, so that a new period changes none
RUNS, STRATA = 499, 8
TINY = 1e-9


def _distribution(mean: np.ndarray, alpha: np.ndarray) -> Any:
    from scipy.stats import nbinom  # half a second, which only files with this column should pay

    return nbinom(1 / alpha, 1 / (1 + alpha * mean))


def _tail_moments(
    least: np.ndarray, mean: np.ndarray, alpha: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a negative binomial, given that it is at least `least`."""
    whole, spread = _distribution(mean, alpha), 1 + alpha * mean
    chance = whole.sf(least - 1)
    gain = least * spread * whole.pmf(least) / np.maximum(chance, TINY)
    variance = mean * spread + (alpha * mean + least - mean - gain) * gain
    return np.maximum(mean + gain, least), np.where(chance > TINY, variance.clip(0), 0)


def _groupings(panel: Panel, rows: np.ndarray) -> list[np.ndarray]:
    """Codes [rows, P] of the periods that share a factor. A number is low, usual or high."""
    season = panel.frequency.season
    phases = np.tile(np.arange(panel.periods) % season, (len(rows), 1))
    found = [phases] if 1 < 3 * season <= panel.periods else []
    for column in panel.future.values():
        values = column.values[rows, : panel.periods]
        if column.categories is None:
            usual = pd.DataFrame(values).median(axis=1).to_numpy()[:, None]
            values = np.nan_to_num(np.sign(values - usual)).astype(int)
        found.append(values + 1)
    return found


class _Series(NamedTuple):
    """Each [n, P]."""

    sales: np.ndarray  # 0 where unknown
    known: np.ndarray
    is_short: np.ndarray
    groupings: np.ndarray  # [n, groupings, P]

    def rows(self, rows: np.ndarray) -> _Series:
        return _Series(*(part[rows] for part in self))

    def mean(self, demand: np.ndarray, span: int) -> np.ndarray:
        """The fit to that demand. Where all periods sold out, only the prior bounds it."""
        from scipy.ndimage import uniform_filter1d

        def nearby(values: np.ndarray) -> np.ndarray:
            """Sums over about `span` periods either side, with soft edges."""
            once = uniform_filter1d(values, 2 * span + 1, mode="constant")
            return np.asarray(span * 2 * uniform_filter1d(once, span | 1, mode="constant"))

        periods = self.known.sum(1, keepdims=True)
        prior = PRIOR_PERIODS * self.sales.sum(1, keepdims=True) / periods
        usual = (demand.sum(1, keepdims=True) + prior) / (periods + PRIOR_PERIODS)
        weight = nearby(1.0 * self.known) + PRIOR_PERIODS
        mean = self.known * (nearby(demand) + PRIOR_PERIODS * usual) / weight
        for codes in self.groupings.transpose(1, 0, 2):
            cells = codes + (codes.max() + 1) * np.arange(len(codes))[:, None]
            sold, due = (np.bincount(cells.ravel(), v.ravel())[cells] for v in (demand, mean))
            mean *= (sold + prior) / (due + prior)
        return np.asarray(mean)


def _fitted(series: _Series, span: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean [n, P] and the dispersion [n]. A series stops once it has settled."""
    demand, variance = series.sales.copy(), np.zeros_like(series.sales)
    means, alphas, rows = np.empty_like(demand), np.empty(len(demand)), np.arange(len(demand))
    for _ in range(MOST_ROUNDS):
        own, before = series.rows(rows), demand[rows]
        means[rows] = mean = own.mean(before, span)
        excess = (np.square(before - mean) + variance[rows] - mean).sum(1)
        weight = np.square(mean).sum(1) * (1 + PRIOR_PERIODS / own.known.sum(1))
        alphas[rows] = alpha = (excess / weight).clip(1e-6)
        at = np.nonzero(own.is_short)
        cells = rows[at[0]], at[1]
        demand[cells], variance[cells] = _tail_moments(own.sales[at], mean[at], alpha[at[0]])
        rows = rows[np.abs(demand[rows] - before).sum(1) > SETTLED * own.sales.sum(1)]
        if not len(rows):
            break
    return means, alphas


@functools.cache
def _quantiles() -> np.ndarray:
    """Each run has one from every stratum, so that their mean is close. They are shuffled, since
    the network would forecast any rhythm in them."""
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(STRATA), (RUNS, 1)), axis=1)
    return np.asarray((strata + rng.random(strata.shape)).ravel() / STRATA)


def _drawn(series: _Series, span: int) -> np.ndarray:
    """The demand of the sold-out cells."""
    (mean, alpha), at = _fitted(series, span), np.nonzero(series.is_short)
    turns = (series.is_short.cumsum(1) + STRATA * series.sales[:, :FIRST_PERIODS].sum(1)[:, None])[
        at
    ] - 1
    least, whole = series.sales[at], _distribution(mean[at], alpha[at[0]])
    above = whole.sf(least - 1) * _quantiles()[turns.astype(int) % (RUNS * STRATA)]
    return np.asarray(np.clip(whole.isf(np.maximum(above, TINY)), least, MAX_SALES))


def counted_demand(panel: Panel, usual: float | None = None) -> units.Counted:
    """`units.counted`, with demand for the sales. An empty shelf that sold nothing is unknown."""
    counted = units.counted(panel, usual)
    if panel.sold_out is None:
        return counted
    y = np.where(panel.sold_out & (counted.panel.y == 0), np.float32(np.nan), counted.panel.y)
    is_short = panel.sold_out & (y > 0)
    some = np.flatnonzero(is_short.any(1))
    size = max(1, CELLS_AT_ONCE // panel.periods)
    for rows in (some[first : first + size] for first in range(0, len(some), size)):
        own = y[rows]
        codes = np.array(_groupings(panel, rows), int).reshape(-1, *own.shape).transpose(1, 0, 2)
        series = _Series(np.nan_to_num(own.astype(float)), since_launch(own), is_short[rows], codes)
        own[series.is_short] = _drawn(series, panel.frequency.recent)
        y[rows] = own
    return counted._replace(panel=replace(counted.panel, y=y, sold_out=None))


def demand(panel: Panel) -> np.ndarray:
    """The same [S, P], in the user's units."""
    if panel.sold_out is None:
        return panel.y
    counts, unit, _ = counted_demand(panel)
    estimates = counts.y if unit is None else counts.y * unit[:, None].astype(np.float32)
    return np.where(panel.sold_out, estimates, panel.y)
