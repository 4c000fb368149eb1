"""A series' own sales at the same point of earlier months and years, and how much they prove."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from shmoe.forecast._inputs.groups import SMOOTHING, log_ratio, mean_where
from shmoe.forecast._inputs.schema import CYCLE_DAYS, Schema

MONTHS, YEARS, DAYS_AROUND = 6, 3, 3
NEARLY_ALL = 0.7
DOUBT = 12  # the squared t-statistic up to which a difference is put down to noise

# Places in the grid to the sales there, and whether they are known.
LookUp = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Echo(NamedTuple):
    """What earlier cycles say of each step [B, T]."""

    trust: np.ndarray  # from 0 to 1
    mean: np.ndarray
    chance: np.ndarray  # of a sale
    alpha: np.ndarray
    features: list[np.ndarray]


def _trust(evidence: np.ndarray) -> np.ndarray:
    return 1 - DOUBT / np.maximum(evidence, DOUBT)


def _month_before(dates: pd.DatetimeIndex, k: int, from_end: bool) -> pd.DatetimeIndex:
    if not from_end:
        return dates - pd.DateOffset(months=k)
    to_next = pd.to_timedelta(dates.days_in_month - dates.day + 1, "D")
    return dates + to_next - pd.DateOffset(months=k) - to_next


def _same_week(dates: pd.DatetimeIndex, years: int) -> pd.DatetimeIndex:
    """The same weekday of the week with the same ISO number."""
    earlier = dates - pd.Timedelta(weeks=52 * years)
    week, other = (d.isocalendar()["week"].to_numpy(int) for d in (dates, earlier))
    return earlier - pd.to_timedelta(7 * (other == week + 1), "D")


class Cycle:
    """Holds, for each way to match dates, a table of each period's earlier matches."""

    def __init__(self, name: str, grid: pd.Index, schema: Schema) -> None:
        self._is_yearly, self._schema = name == "year", schema
        self._days = CYCLE_DAYS[name]
        dates, days = grid.tz_localize(None), schema.frequency.days
        ahead = math.floor(schema.horizon * days / (365 if self._is_yearly else 30))

        def places(earlier: list[pd.DatetimeIndex]) -> np.ndarray:
            """The nearest periods, or for a day with no trade the next. Before the grid, none."""
            starts = [d - pd.Timedelta(days=0.5 * days * (days > 2)) for d in earlier]
            outside = [d < dates[0] - pd.Timedelta(days=0.5 * days) for d in earlier]
            found = [dates.searchsorted(start) for start in starts]
            return np.where(outside, -(2**30), found).astype(np.int32)

        if self._is_yearly:
            years = range(1, YEARS + ahead + 1)
            exact = places([dates - pd.DateOffset(years=k) for k in years])
            around = [exact + shift for shift in range(-DAYS_AROUND, DAYS_AROUND + 1)]
            self._tables = [exact, np.concatenate(around)] if days < 2 else [exact]
            if days < 14:
                self._tables.append(places([_same_week(dates, k) for k in years]))
            if days < 14 and schema.holidays:
                self._tables.append(places([schema.holidays.matches(dates, k) for k in years]))
        else:
            months = range(1, MONTHS + ahead + 1)
            self._tables = [
                places([_month_before(dates, k, end) for k in months]) for end in (False, True)
            ]
        self.features = 2 * len(self._tables)

    def _noise(
        self, y: np.ndarray, known: np.ndarray, look_up: LookUp, at: np.ndarray
    ) -> list[np.ndarray]:
        """The mean [B, 1] of y, whose periods are `at`, the variance that the cycle leaves, and
        the share that it explains."""
        level = mean_where(y, known, 0)[:, None]
        variance = mean_where(np.square(y - level) * known, known, 0)
        before, found = look_up(self._tables[0][0].take(at, mode="clip"))
        both = found & known
        unexplained = mean_where(np.square(y - before) * both / 2, both, variance)
        is_known = 2 * both.sum(1) > known.sum(1)
        noise = np.where(is_known, np.minimum(variance, unexplained), variance)
        explained = 1 - (noise + 0.01) / (variance + 0.01)
        return [level, noise[:, None] + np.float32(0.01), explained[:, None]]

    def echo(self, y: np.ndarray, known: np.ndarray, positions: np.ndarray) -> Echo:
        """y [B, reach] precedes the horizon. `positions` are the context's and the horizon's."""
        context, (n, reach) = self._schema.context, y.shape
        padded = np.full((n, reach + 2), -1, np.float32)  # with unknown sales at each end
        np.copyto(padded[:, 1:-1], y, where=known)
        origin, rows = positions[:, context, None], np.arange(n)[:, None] * (reach + 2)
        offset = rows + reach + 1 - origin

        def look_up(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = places + offset
            values = padded.take(np.clip(at, rows, rows + reach + 1, out=at))
            return np.maximum(values, 0), values >= 0

        span = min(reach, math.ceil(self._days / self._schema.frequency.days) + context)
        level, noise, explained = self._noise(
            y[:, -span:], known[:, -span:], look_up, origin - np.arange(span, 0, -1)
        )
        growth = np.ones_like(level)
        if self._is_yearly:  # a match must stand out from the context's own matches
            now = mean_where(y[:, -context:], known[:, -context:], level[:, 0])[:, None]
            then, found = look_up(self._tables[0].take(positions[:, :context], 1))
            level = mean_where(np.hstack(list(then)), np.hstack(list(found)), level[:, 0])[:, None]
            trust = _trust(np.square(now - level) * context / noise)
            growth = ((now + SMOOTHING) / (level + SMOOTHING)) ** trust

        readings, scatters, features = [], [], []
        for table in self._tables:
            values, found = look_up(table.take(positions[:, context:], 1))
            count, mean = found.sum(0, dtype=np.float32), mean_where(values, found, level, axis=0)
            own = (np.square(values - mean) * found).sum(0) / np.maximum(count - 1, 1)
            # One match proves nothing: it may be a large order that will not come back.
            evidence = np.square(mean - level) * count * (count > 1) / np.maximum(own, noise)
            chance = mean_where(values > 0, found, 0, axis=0)
            alpha = own / np.square(mean + 1) + 1 / (4 * count + 1)
            readings.append(np.stack([evidence, mean * growth, chance, alpha, count > 1]))
            nearby = scipy.ndimage.uniform_filter1d(own, 2 * DAYS_AROUND + 1, mode="nearest")
            scatters.append(np.where(count > 1, nearby, np.inf))
            ratio = log_ratio(mean + level / 4, 1.25 * level)
            features += [ratio * count / (count + 1), np.sign(ratio) * np.log1p(evidence) / 2]
        # Beside a peak, a way to match that is a day or two off sees it in some cycles only.
        most_scatter = 2 * np.min(scatters, axis=0) + np.minimum(noise, level + 1)
        for reading, scatter in zip(readings, scatters, strict=True):
            reading[0] *= scatter <= most_scatter
        best = functools.reduce(lambda a, b: np.where(b[0] > a[0], b, a), readings)
        evidence, mean, chance, alpha, is_repeated = best
        # Where the cycle explains nearly all, it holds for the quiet periods too.
        overall = is_repeated * (explained - NEARLY_ALL) / (1 - NEARLY_ALL)
        return Echo(np.maximum(_trust(evidence), overall), mean, chance, alpha, features)
