"""Straight lines through a series' latest sales, and through their logarithms. Arrays are
[ages, series], as in `history`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained.history import Usual

SPANS = (14, 42, 364)  # periods
LARGEST = 12  # times the usual size, so that one wild sale draws no line


class _Line(NamedTuple):
    """By least squares. Each is [series] but for `ahead`, which is [steps, series]."""

    ahead: np.ndarray
    mean: np.ndarray
    variance: np.ndarray  # about the line
    sureness: np.ndarray  # of its slope

    @classmethod
    def of(
        cls, values: np.ndarray, known: np.ndarray, leads: np.ndarray, unit: np.ndarray | None
    ) -> _Line:
        """Sales scatter by at least their `unit`. Logarithms have none."""
        powers = np.vander(-np.arange(len(values), dtype=np.float64), 3, increasing=True).T
        count, times, squares = powers @ known.astype(np.float64)
        total, products = powers[:2] @ values
        middle, mean = times / np.maximum(count, 1), total / np.maximum(count, 1)
        spread, covariance = squares - middle * times + 1, products - middle * total
        slope = covariance / spread
        scatter = (np.square(values).sum(0) - mean * total - slope * covariance).clip(0)
        least = 0.01 if unit is None else unit * (mean + unit)
        variance = (scatter + least) / np.maximum(count - 1, 1)
        sureness = np.arcsinh(slope * np.sqrt(spread / variance)) / 2
        return cls(mean + slope * (leads[:, None] - middle), mean, variance, sureness)


def add_trends(
    y: np.ndarray, known: np.ndarray, leads: np.ndarray, usual: Usual, groups: Groups
) -> None:
    """Where each line leads, how surely it slopes, and how the sales scatter about it."""
    unit, level = usual.unit.astype(np.float64), usual.chance * usual.size
    sales = np.minimum(y[: max(SPANS)], LARGEST * usual.size, dtype=np.float64)
    logs = np.log((sales + unit) / (level + unit)) * known[: max(SPANS)]
    ahead, fits, curves = [], [], []
    for span in SPANS:
        reached = np.minimum(leads, span)
        line = _Line.of(sales[:span], known[:span], reached, unit)
        ahead.append(np.log((line.ahead.clip(0) + unit / 4) / (level + unit / 4)).T)
        fits += [line.sureness, np.log(line.variance / (line.mean + unit) ** 2) / 3]
        fits += [np.log(line.variance / (line.mean + 0.1)) / 4]
        curves.append(_Line.of(logs[:span], known[:span], reached, None))
    groups.future.add("trends", *ahead)
    groups.static.add("trends", *fits)
    groups.future.add("growth", *(curve.ahead.T.clip(-4, 4) for curve in curves))
    scatters = (np.log(curve.variance) / 3 + 1 for curve in curves)
    groups.static.add("growth", *(curve.sureness for curve in curves), *scatters)
