"""Forecasts groups' daily totals from years of their history: a level times a calendar's effects.

The network reads a year of one series, where a holiday or the season is lost in the noise.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import scipy

from shmoe.forecast._inputs.calendar import waves

YEAR = 364
EVENT_DAYS = range(-6, 4)  # around each event
TREND_WIDTH = 30  # days; changes slower than this are the level's, and are taken out before the fit
EFFECT_HALF_LIFE, GROWTH_HALF_LIFE = 700, 56
LEVEL_SHARES = dict.fromkeys((2, 7, 28, 112), 0.25)  # by half-life; no one of them is clearly best
MOST_GROWTH = 0.5  # a year, in logs
SHUT = 0.2  # of the usual day's sales
SMOOTHING = 5  # added before the log
PAST_WEEKS = 104  # from each of which the errors are measured
HUBER = 2  # standard deviations, past which a day's pull stops growing


def _effects(
    dates: pd.DatetimeIndex, snap: np.ndarray, events: np.ndarray
) -> Iterator[tuple[np.ndarray, float]]:
    """Columns [days, n] and their ridge penalty, which is worth so many days with no effect."""
    weekday, day = np.eye(7)[dates.day_of_week], dates.day.to_numpy() - 1
    weekend, friday = weekday[:, 5:].sum(1, keepdims=True) - 2 / 7, weekday[:, 4:5]
    month = waves(day / dates.days_in_month.to_numpy(), 2)
    year = waves(dates.day_of_year.to_numpy() / 365.25, 3)
    yield from ((weekday, 0.005), (snap[:, None], 0.05), (snap[:, None] * weekday, 7.5))
    yield from ((month, 0.15), (np.eye(31)[day], 5), (month * weekend, 5))
    yield from ((year, 1.5), (year[:, :4] * weekend, 5), (year[:, :2] * friday, 5))
    for shift in EVENT_DAYS:
        yield scipy.ndimage.shift(events, (shift, 0), order=0), {0: 0.1, 1: 0.5}.get(abs(shift), 5)


def _detrended(values: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    weight = is_open[:, None].astype(float)
    sums, weights = (
        scipy.ndimage.gaussian_filter1d(part, TREND_WIDTH, axis=0, mode="constant")
        for part in (values * weight, weight)
    )
    return np.asarray(values - sums / (weights + 1e-9))


def _recency(is_open: np.ndarray, half_life: float) -> np.ndarray:
    """Counted in open days, so that a long closure leaves the days before it their weight."""
    return np.asarray(is_open * 0.5 ** ((is_open.sum() - is_open.cumsum()) / half_life))


def _factors(
    totals: np.ndarray, is_open: np.ndarray, effects: list[tuple[np.ndarray, float]]
) -> np.ndarray:
    """[G, days of the calendar], by a robust ridge regression in logs."""
    design = np.hstack([columns for columns, _ in effects])
    penalties = np.concatenate([np.full(c.shape[1], penalty) for c, penalty in effects])
    x = _detrended(design[: len(is_open)], is_open)
    y = target = _detrended(np.log(totals.T + SMOOTHING), is_open)
    weighted = x.T * _recency(is_open, EFFECT_HALF_LIFE)
    gram = scipy.linalg.cho_factor(weighted @ x + np.diag(penalties))
    for _ in range(3):
        coefficients = scipy.linalg.cho_solve(gram, weighted @ target)
        error = y - (fitted := x @ coefficients)
        limit = HUBER * 1.4826 * np.median(np.abs(error[is_open]), axis=0)
        target = fitted + error.clip(-limit, limit)
    return np.asarray(np.exp(design @ coefficients).T)


def _level(plain: np.ndarray, is_open: np.ndarray, half_life: float) -> np.ndarray:
    return np.asarray(np.average(plain, axis=1, weights=_recency(is_open, half_life)))


def _growth(plain: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """A day's, in logs, over the past year: half the group's own and half that of all."""
    if is_open[:-YEAR].sum() < GROWTH_HALF_LIFE:
        return np.zeros(len(plain))
    now = _level(plain, is_open, GROWTH_HALF_LIFE) + SMOOTHING
    then = _level(plain[:, :-YEAR], is_open[:-YEAR], GROWTH_HALF_LIFE) + SMOOTHING
    yearly = (np.log(now / then) + np.log(now.sum() / then.sum())) / 2
    return np.asarray(yearly.clip(-MOST_GROWTH, MOST_GROWTH) / YEAR)


def levels_ahead(
    plain: np.ndarray, is_open: np.ndarray, h: int, shares: Mapping[int, float] = LEVEL_SHARES
) -> np.ndarray:
    """[G, h], after totals that are free of the calendar's effects. Each half-life's level grows
    from its own mean day on."""
    growth, levels = _growth(plain, is_open), []
    for half_life, share in shares.items():
        age = _level(np.arange(len(is_open), 0, -1)[None], is_open, half_life)
        trend = np.exp(np.outer(growth, age + np.arange(h)))
        levels.append(share * _level(plain, is_open, half_life)[:, None] * trend)
    return np.asarray(sum(levels))


class Regression:
    """Of totals [G, D] of groups that share a calendar. A day with a NaN is left out.

    `dates`, `snap` and `events` [days, kinds] begin with the totals, and run a horizon further, as
    do the calendar's `factors` [G, days].
    """

    def __init__(
        self, totals: np.ndarray, dates: pd.DatetimeIndex, snap: np.ndarray, events: np.ndarray
    ) -> None:
        sales, events = totals.sum(0), events.astype(float)
        usual = pd.Series(sales).rolling(YEAR // 4, min_periods=1, center=True).median().to_numpy()
        self._is_open = is_open = sales >= SHUT * usual
        self._totals, self._days = np.nan_to_num(totals), len(sales)
        self.factors = _factors(self._totals, is_open, list(_effects(dates, snap, events)))
        self._plain = self._totals / self.factors[:, : self._days]
        past = events[: self._days]
        shuts = ~is_open @ past > is_open @ past  # as Christmas does
        self.factors[:, events[:, shuts].any(1)] = 0

    def forecast(self, h: int, origin: int | None = None) -> np.ndarray:
        """[G, h], after all the days or after the first `origin`."""
        origin = self._days if origin is None else origin
        levels = levels_ahead(self._plain[:, :origin], self._is_open[:origin], h)
        return np.asarray(levels * self.factors[:, origin : origin + h])

    def errors(self, h: int) -> np.ndarray:
        """[G, n]: the relative errors of past forecasts, a week apart. NaN on a closed day."""
        found = [np.empty((len(self._totals), 0))]
        for origin in range(self._days - h, h, -7)[:PAST_WEEKS]:
            days = slice(origin, origin + h)
            if self._is_open[:origin].any():
                forecast = self.forecast(h, origin)
                error = (self._totals[:, days] - forecast) / np.maximum(forecast, 1)
            else:
                error = np.full((len(self._totals), h), np.nan)
            found.append(np.where(self._is_open[days], error, np.nan))
        return np.hstack(found)
