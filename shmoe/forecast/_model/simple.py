"""Simple forecasters of a series from its own past, for the guard.

Each gives rates [n, K, h] from K origins, and NaN where it has nothing to go on.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._inputs.pretrained.intervals import own_interval

YEARS, CYCLES = 3, 6  # that are averaged
TREND_SPANS = 4  # of `Frequency.recent`


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a / np.where(b > 0, b, np.nan))


def year_of(frequency: Frequency) -> int:
    """In periods; 0 if they are only numbered."""
    return 0 if frequency.unit == "step" else round(365.25 / frequency.days)


def span_of(frequency: Frequency) -> int:
    """The latest periods, that a trend is drawn through."""
    return TREND_SPANS * frequency.recent


class Past:
    """`y` [n, L] is 0 where it is unknown, and there `weight` is 0 too. Elsewhere that is what the
    covariates make a period count for. `origins` [K] are columns, up to L."""

    def __init__(self, y: np.ndarray, weight: np.ndarray, origins: np.ndarray, h: int) -> None:
        self.y, self.weight, self.origins, self.h = y, weight, origins, h
        self.targets = np.add.outer(origins, np.arange(h))

    @cached_property
    def _running(self) -> np.ndarray:
        """[5, n, L + 1]: the sums that a weighted line needs."""
        t = np.arange(self.y.shape[1], dtype=np.float64)
        terms = self.y, self.weight, self.y * t, self.weight * t, self.weight * t**2
        return np.pad(np.cumsum(terms, 2, np.float64), ((0, 0), (0, 0), (1, 0)))

    def _sums(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.asarray(self._running[..., end, None] - self._running[..., first.clip(0), None])

    def level(self) -> np.ndarray:
        sales, weight, *_ = self._sums(0 * self.origins, self.origins)
        return _ratio(sales, weight).repeat(self.h, 2)

    def line(self, span: int) -> np.ndarray:
        sales, weight, moment, time, square = self._sums(self.origins - span, self.origins)
        rate, centre = _ratio(sales, weight), _ratio(time, weight)
        slope = _ratio(moment - centre * sales, (square - centre * time).round(3))
        return np.asarray((rate + slope * (self.targets - centre)).clip(0))

    def growth(self, span: int) -> np.ndarray:
        """By the same factor each period, as between the span's halves."""
        middle = (self.origins - span // 2).clip(0)
        halves = self._sums(self.origins - span, middle), self._sums(middle, self.origins)
        (old, then), (new, now) = ((_ratio(s[0], s[1]), _ratio(s[3], s[1])) for s in halves)
        steps = (self.targets - now) / (now - then)
        return np.asarray(new * _ratio(new, old).clip(0.1, 10) ** steps.clip(max=3))

    def cycle(self, lengths: np.ndarray, count: int) -> np.ndarray:
        """The mean at the same point of the last `count` cycles. `lengths` are [n] or [1]."""
        length, rows = lengths[:, None, None], np.arange(len(self.y))[:, None, None]
        latest = self.targets - (np.arange(self.h) // length + 1) * length
        sums = np.zeros((2, len(self.y), *self.targets.shape))
        for places in (latest - back * length for back in range(count)):
            for total, values in zip(sums, (self.y, self.weight), strict=True):
                total += values[rows, places.clip(0)] * (places >= 0)
        return _ratio(*sums)

    def forecasts(self, frequency: Frequency) -> np.ndarray:
        """[forecasters, n, K, h]."""
        span, year = span_of(frequency), year_of(frequency)
        found = [self.level(), self.line(span), self.growth(span)]
        found.append(self.cycle(own_interval(self.y, self.weight), CYCLES))
        if year > 1:
            found.append(self.cycle(np.array([year]), YEARS))
        return np.stack(found)
