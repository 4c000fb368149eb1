"""What a panel's series are like, and how they sold together. It is saved with the model, so a
series gets one forecast whichever others are forecast with it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from shmoe.forecast._data.panel import since_launch
from shmoe.forecast._inputs.pretrained.rhythm import UNKNOWN, rhythm

MANY_SERIES = 128  # the network has seen no larger panel, and more would tell it little
FARTHEST = 3  # from the median, in logarithms, so that one odd series does not speak for all
MOST_IN_INDEX = 20  # times a series' mean, so that one large order does not move the index


def _mean(values: np.ndarray, counted: ArrayLike, axis: int | None = None) -> np.ndarray:
    total = np.where(counted, values, 0).sum(axis, dtype=np.float64)
    return total / np.maximum(np.sum(counted, axis), 1)


def _tamed(values: np.ndarray, counted: ArrayLike) -> np.ndarray:
    middle = np.median(values[np.asarray(counted)]) if np.any(counted) else 0
    return np.asarray(values.clip(middle - FARTHEST, middle + FARTHEST))


def _centre_and_spread(values: np.ndarray, counted: ArrayLike) -> list[np.ndarray]:
    values = _tamed(values, counted)
    centre = _mean(values, counted)
    return [centre, np.sqrt(_mean(np.square(values - centre), counted))]


def _excess(squares: np.ndarray, by_chance: np.ndarray) -> np.ndarray:
    """The logarithm of how much more shares differ than chance would have them."""
    return np.asarray(np.log((squares.sum() + 0.02) / (by_chance.sum() + 0.02)) / 2)


def _unsteadiness(before: tuple[np.ndarray, ...], after: tuple[np.ndarray, ...]) -> np.ndarray:
    """Of the series' chances of a sale. Each span is given as its sales and its periods."""
    both = (before[1] > 0) & (after[1] > 0)
    (a, m), (b, n) = ((sales[both], periods[both]) for sales, periods in (before, after))
    chance = (a + b) / (m + n)
    return _excess(np.square(a / m - b / n), chance * (1 - chance) * (1 / m + 1 / n))


def _unlikeness(sales: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Of the series' chances of a sale, after the first one."""
    sales, periods = sales[periods > 1] - 1, periods[periods > 1] - 1
    chance = sales.sum() / max(1, periods.sum())
    return _excess(np.square(sales / periods - chance), chance * (1 - chance) / periods)


def _changes(y: np.ndarray, alive: np.ndarray, sizes: np.ndarray, span: int) -> list[np.ndarray]:
    """From one span to the next: how levels drift, scatter and return to the mean, and how often
    series start and stop."""
    earlier, later = slice(-2 * span, -span), slice(-span, None)
    both = alive[:, earlier].any(1) & alive[:, later].any(1)
    before, after = (_mean(y[:, part], alive[:, part], 1) / sizes for part in (earlier, later))
    a, b = (np.log(level + 1 / span) for level in (before, after))
    centred = _tamed(a, both) - _centre_and_spread(a, both)[0]
    reversion = _mean(centred * _tamed(b - a, both), both) / (_mean(centred**2, both) + 0.1)
    revived, stopped = (
        _mean(after > 0, both & (before == 0)),
        _mean(after == 0, both & (before > 0)),
    )
    counts = [((y[:, part] > 0).sum(1), alive[:, part].sum(1)) for part in (earlier, later)]
    return [*_centre_and_spread(b - a, both), reversion, revived, stopped, _unsteadiness(*counts)]


@dataclass(frozen=True)
class Peers:
    summary: list[float]
    times: list[float]  # of the periods, as `days_of` gives them
    index: list[float]  # each period's mean of the sales over their series' own mean; -1 if none
    rhythm: list[float] = field(default_factory=UNKNOWN.copy)

    @property
    def log_size(self) -> float:
        return 2 * self.summary[0]

    @property
    def chance(self) -> float:
        return float(1 / (1 + np.exp(-2 * self.summary[2])))

    @property
    def log_level(self) -> float:
        return 2 * self.summary[4]

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        stop: np.ndarray,
        times: np.ndarray,
        exposed: np.ndarray,
        kin: np.ndarray,
    ) -> Peers:
        """y [S, at most REACH] is aligned on each series' last period, which is the one before
        times[stop]. `exposed` is what each of its periods counts for, by the covariates."""
        sold, alive, exposed = y > 0, since_launch(y), np.broadcast_to(exposed, y.shape)
        has_sold, logs = sold.any(1), np.log(np.where(sold, y, 1))
        log_sizes, periods = _mean(logs, sold, 1), alive.sum(1)
        chances = (sold.sum(1) + 0.5) / (periods + 1)
        levels = _mean(y, alive, 1) / np.maximum(_mean(exposed, alive, 1), 1e-9)
        scatter = np.sqrt(_mean(np.square(logs - log_sizes[:, None]), sold, 1))
        summary = [
            *np.divide(_centre_and_spread(log_sizes, has_sold), 2),
            *np.divide(_centre_and_spread(np.log(chances / (1 - chances)), has_sold), 2),
            *np.divide(_centre_and_spread(np.log(levels.clip(1e-4)) - kin, has_sold), 2),
            *_centre_and_spread(scatter, sold.sum(1) > 1),
            _mean(periods / y.shape[1], has_sold),
            np.log1p(min(has_sold.sum(), MANY_SERIES)) / 3,
            np.sqrt(_mean(kin**2, has_sold)),
            _unlikeness(sold.sum(1), periods),
            _mean(log_sizes == 0, sold.sum(1) > 1),
        ]
        for share in (3, 10):
            summary += _changes(y, alive, np.exp(log_sizes), max(1, y.shape[1] // share))

        first = max(0, int(stop.max()) - y.shape[1])
        places = stop[:, None] - first + np.arange(-y.shape[1], 0)
        counted, length = alive & (places >= 0), int(stop.max()) - first
        # A series that sells in most periods says more of each.
        weights = np.broadcast_to(chances[:, None], y.shape)[counted]
        shares = np.minimum(y / np.maximum(levels, 1e-9)[:, None], MOST_IN_INDEX)[counted]
        parts = shares, exposed[counted]
        total, weight = (np.bincount(places[counted], weights * part, length) for part in parts)
        index = np.where(weight > 0, total / np.maximum(weight, 1e-9), -1)
        tamed = np.log1p(y / (np.exp(log_sizes)[:, None] * exposed), where=sold, out=logs)
        found = summary, times[first : first + length], index, rhythm(tamed, alive, MANY_SERIES)
        return cls(*(np.array(part).tolist() for part in found))
