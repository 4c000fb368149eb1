"""What a planner should be told of a series' history: that it is new or idle."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._data.panel import Panel, until_last_sale
from shmoe.forecast._data.units import UNLIKELY


class Habits(NamedTuple):
    """Each [S]."""

    age: np.ndarray  # the known periods from its first sale on
    is_new: np.ndarray
    idle: np.ndarray  # the known periods since its last sale, if they are too many for chance
    chance: np.ndarray  # of a sale, from its first to its last


def _is_too_long(zeros: np.ndarray, sales: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Whether so many zeros in a row are unlikely for a series with so many sales in `periods`.
    Its rate is itself a guess from those, which makes the tail a power law."""
    return np.asarray((periods / np.maximum(periods + zeros, 1)) ** sales < UNLIKELY)


def of_sales(y: np.ndarray, recent: int) -> Habits:
    known, sold = ~np.isnan(y), y > 0
    started = np.logical_or.accumulate(sold, 1)
    not_ended = until_last_sale(y)
    sales, age, listed = sold.sum(1), (known & started).sum(1), known.sum(1)
    selling, since = (known & started & not_ended).sum(1), (known & ~not_ended).sum(1)
    is_idle = np.where(sales > 0, _is_too_long(since, sales, selling), listed >= recent)
    is_launch = _is_too_long(listed - age, sales, age) & (sales > 0)
    is_new = (listed < min(recent, y.shape[1] / 2)) | (listed == 0) | (is_launch & (age < recent))
    return Habits(age, is_new, since * is_idle, sales / selling.clip(1))


def of(panel: Panel) -> Habits:
    parts = np.array_split(panel.y, min(len(panel.y), 1 + panel.y.size // 2**22))
    found = (of_sales(rows, panel.frequency.recent) for rows in parts)
    return Habits(*map(np.concatenate, zip(*found, strict=True)))
