"""Draws demand whose right forecast is plain. It shares no code with the pretraining's prior.

A kind gives an item's mean in each period of a history and its horizon, and draws the sales.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

YEAR = {"D": 365, "W-MON": 52, "MS": 12}
HORIZONS = {"D": (7, 28), "W-MON": (4, 13), "MS": (2, 6)}
ITEMS = 3  # of the kind, in one file


class Shape(NamedTuple):
    freq: str
    periods: int
    h: int
    size: float

    @property
    def time(self):
        """0 is the first period to forecast."""
        return np.arange(-self.periods, self.h)


def season(rng, shape):
    """Sales only in a few weeks or months of the year, which the horizon reaches."""
    year = YEAR[shape.freq]
    width = max(2, round(year * rng.uniform(0.06, 0.2)))
    phase = (shape.time - rng.integers(shape.h // 2)) % year
    mean = shape.size * (phase < width) * (1 + phase / width)
    return mean, rng.poisson(mean)


def trend(rng, shape):
    share = (shape.time + shape.periods) / (shape.periods + shape.h)
    first, last = rng.permutation([1, rng.uniform(4, 10)])
    rates = first + (last - first) * share, first * (last / first) ** share
    mean = shape.size * rates[rng.integers(2)]
    return mean, rng.poisson(mean)


def interval(rng, shape):
    every = rng.integers(2, min(45, shape.periods // 6) + 1)
    mean = np.ceil(shape.size) * ((shape.time - rng.integers(min(every, shape.h))) % every == 0)
    return mean, mean


def one_off(rng, shape):
    """A closure or a rush, a year before the horizon, in one year of two or more."""
    since = shape.time + YEAR[shape.freq]
    mean = np.full(len(since), shape.size)
    factor = np.where((since >= 0) & (since < shape.h), rng.choice([0, 3]), 1)
    return mean, rng.poisson(mean * factor)


def no_sales(rng, shape):
    return np.zeros((2, len(shape.time)))


def steady(rng, shape):
    """Regular customers, of whom each comes with a high chance."""
    customers, chance = 5 + round(shape.size), rng.uniform(0.85, 0.98)
    sales = rng.binomial(customers, chance, len(shape.time))
    return np.full(len(sales), customers * chance), sales


def promotion(rng, shape):
    """Its third result is the flag, which is known in advance."""
    flag = rng.random(len(shape.time)) < 0.05
    flag[[*rng.integers(shape.periods, size=3), shape.periods + rng.integers(shape.h)]] = True
    mean = shape.size * np.where(flag, rng.uniform(2, 20), 1)
    return mean, rng.poisson(mean), flag


# With the least years of history in which each is plain.
KINDS = {season: 2.2, trend: 0, interval: 0, one_off: 2.2, no_sales: 0, steady: 0, promotion: 0}


class Case(NamedTuple):
    """The kind's items have the first ids."""

    shape: Shape
    history: pd.DataFrame
    plan: pd.DataFrame | None
    means: np.ndarray  # [ITEMS, h]


def _company(rng, shape):
    """Ordinary items: each with its own rate and lumps."""
    count = rng.choice([0, 5, 40])
    rates, spread = rng.lognormal(1, 1.2, (count, 1)), rng.uniform(0.05, 2, (count, 1))
    return rng.poisson(rates * rng.gamma(1 / spread, spread, (count, len(shape.time))))


def draw(kind, seed):
    rng = np.random.default_rng([seed, *kind.__name__.encode()])
    freq = str(rng.choice(list(YEAR)))
    least = max(40, int(KINDS[kind] * YEAR[freq]), 8 * HORIZONS[freq][1])
    periods, h = (int(rng.integers(*ends)) for ends in ((least, 2 * least), HORIZONS[freq]))
    shape = Shape(freq, periods, h, float(np.exp(rng.uniform(np.log(8), np.log(400)))))
    items = [kind(rng, shape) for _ in range(ITEMS)]
    means, sales, *flags = map(np.array, zip(*items, strict=True))
    y = np.vstack([sales, _company(rng, shape)])
    end = pd.Timestamp("2023-01-01") + pd.Timedelta(days=int(rng.integers(730)))
    dates = pd.date_range(end=end, periods=y.shape[1], freq=freq)
    keys = pd.MultiIndex.from_product([range(len(y)), dates], names=["unique_id", "ds"])
    table = pd.DataFrame({"y": y.ravel()}, keys).reset_index()
    for flag in flags:
        table["promo"] = np.pad(flag, ((0, len(y) - ITEMS), (0, 0))).ravel().astype(int)
    is_past = table["ds"] < dates[-h]
    plan = table[~is_past].drop(columns="y") if flags else None
    return Case(shape, table[is_past], plan, means[:, -h:])
