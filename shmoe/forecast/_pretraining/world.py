"""A made-up business: its calendar, and the draws that its series share.

Every range here and in `rates`, `years` and `orders` is a prior on what demand can do. Each
business takes a narrow part of it, so that a series' peers say something about it.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._inputs.pretrained.history import REACH
from shmoe.forecast._inputs.pretrained.lookups import days_of

# Each frequency's share of the businesses, its shortest and longest history, and its horizons.
KINDS = {
    Frequency("day"): (0.42, 40, 2200, (28, 28, 28, 56, 120, 365)),
    Frequency("week"): (0.21, 12, 380, (8, 13, 26, 52)),
    Frequency("month"): (0.25, 8, 130, (6, 6, 12, 24)),
    Frequency("business day"): (0.03, 30, 1200, (20, 60)),
    Frequency("hour"): (0.03, 100, 1800, (24, 48, 168)),
    Frequency("month", 3): (0.02, 6, 50, (4, 8)),
    Frequency("step"): (0.04, 8, 400, (6, 12, 28)),
}


class Mix(NamedTuple):
    """The parts of the prior that differ between the phases. Most are a business's chances."""

    noise: float = 0.65  # of more than a Poisson's, if it is calm
    covariates: float = 0.3
    most_lift: float = 2.5  # of a planned promotion, in logarithms
    fixed_sizes: tuple[float, float] = 0.1, 0.35  # of most orders, and if it is calm
    on_a_date: float = 0.7  # of daily standing orders, or else they have an interval
    own_intervals: float = 0.6
    interval_power: float = 0.7  # the lower, the longer those
    long_events: float = 0.5  # of several months, in monthly sales
    recent_event: float = 0.4  # in a history of under a year


ORDINARY = Mix()
STRESSED = Mix(
    noise=0.4,
    covariates=0.45,
    most_lift=4,
    fixed_sizes=(0.4, 0.5),
    on_a_date=0.5,
    own_intervals=0.8,
    interval_power=0.45,
    long_events=0.15,
    recent_event=0.9,
)


class World:
    """Arrays are [S, 1] for a series' traits, or [S, P] over the history and the horizon."""

    def __init__(
        self, rng: np.random.Generator, frequency: Frequency | None = None, mix: Mix = ORDINARY
    ) -> None:
        self.mix = mix
        self.rng, shares = rng, [kind[0] for kind in KINDS.values()]
        self.frequency = frequency or list(KINDS)[rng.choice(len(KINDS), p=shares)]
        _, least, most, horizons = KINDS[self.frequency]
        self.history = min(REACH + 30, round(least * (most / least) ** rng.beta(2, 1.2)))
        self.horizon = int(rng.choice(horizons))
        self.periods = self.history + self.horizon
        self.series = round(self.spread(1, 24) if self.happens(0.6) else self.spread(24, 150))
        self.is_plain = self.happens(0.17)  # it is calm, but busy series may plainly change
        self.is_calm = self.is_plain or self.happens(0.28)  # its rates move only in plain ways
        self.is_still = self.is_calm and self.happens(0.5)  # or not at all
        self.is_lumpy = self.happens(0.07)  # its orders are few and large
        self.shape, self.t = (self.series, self.periods), np.arange(self.periods, dtype=np.float32)

        is_dated = self.frequency.unit != "step"
        month = np.datetime64("2000-01") + rng.integers(300)
        day = month + np.timedelta64(rng.integers(28) * (self.frequency.days < 28), "D")
        first = pd.DatetimeIndex([day]).as_unit("s") if is_dated else pd.Index([0])
        self.times = days_of(self.frequency.grid(first, self.periods), self.frequency)
        # A period's length. Numbered ones may be anything.
        self.days = self.frequency.days if is_dated else float(rng.choice([1, 7, 30]))
        self.clock = self.times if is_dated else self.times * self.days + rng.integers(365)

    @property
    def has_a_year(self) -> bool:
        return self.history * self.days > 380

    @property
    def has_two_years(self) -> bool:
        return self.history * self.days > 750

    @property
    def shows_peaks(self) -> bool:
        """Whether a yearly peak of a few weeks would be plain to see in the history."""
        return self.has_two_years and self.is_calm and self.days < 14

    def other_range(self, series: int) -> World:
        """So many more series on this calendar, which will draw traits of their own."""
        other = copy.copy(self)
        other.series, other.shape, other.is_calm = series, (series, self.periods), self.happens(0.6)
        other.is_lumpy, other.is_still = self.happens(0.45), False
        return other

    def happens(self, chance: float) -> bool:
        return bool(self.rng.random() < chance)

    def stirs(self, chance: float) -> bool:
        """Whether the business has an irregular trait, as a calm one seldom does."""
        return self.happens(chance * (0 if self.is_still else 0.08 if self.is_calm else 1))

    def spread(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return low * math.exp(self.rng.random() * math.log(high / low))

    def uniform(self, low: float = 0, high: float = 1) -> np.ndarray:
        return low + (high - low) * self.rng.random((self.series, 1), np.float32)

    def normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape or (self.series, 1), np.float32)

    def around(self, low: float, high: float, scatter: float = 0.5) -> np.ndarray:
        """The business has a value in the range, and its series scatter about that."""
        return self.spread(low, high) * np.exp(scatter * self.normal())

    def some(self, chance: float, least: float = 0.03, most: float = 1) -> np.ndarray:
        """The rows of the series that have a trait. With 1 - `chance`, the business has none."""
        share = self.spread(least, most) if self.happens(chance) else 0
        return np.flatnonzero(self.uniform() < share)

    def spells(self, rows: int, share: float, length: float) -> np.ndarray:
        """[rows, P]: true for that share of the time, in spells of about that many periods."""
        count = min(400, 2 + math.ceil(1.5 * self.periods * share / length))
        means = np.tile([length * (1 - share) / share, length], count)
        regularity = np.tile([self.spread(0.7, 6), self.spread(0.7, 40)], count)
        lengths = self.rng.gamma(regularity, means / regularity, (rows, 2 * count))
        lengths[:, 0] *= self.rng.random(rows) * (self.rng.random(rows) > share)
        edges, switches = (
            lengths.cumsum(1).round().astype(int),
            np.zeros((rows, self.periods + 1), int),
        )
        np.add.at(switches, (np.arange(rows)[:, None], edges.clip(max=self.periods)), 1)
        return switches[:, :-1].cumsum(1) % 2 == 1
