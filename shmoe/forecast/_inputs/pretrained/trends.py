"""Straight lines through a series' latest sales. Arrays are [ages, series], as in `history`."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained.history import Usual

SPANS = (14, 42, 364)  # periods
LARGEST = 12  # times the usual size, so that one wild sale draws no line


def add_trends(
    y: np.ndarray, known: np.ndarray, leads: np.ndarray, usual: Usual, groups: Groups
) -> None:
    """Where each line leads, how surely it slopes, and how the sales scatter about it."""
    ahead, sureness, unit = [], [], usual.unit.astype(np.float64)
    for span in SPANS:
        sales = np.minimum(y[:span], LARGEST * usual.size, dtype=np.float64)
        weights = known[:span].astype(np.float64)
        powers = np.vander(-np.arange(len(sales), dtype=np.float64), 3, increasing=True).T
        (count, times, squares), (total, products) = powers @ weights, powers[:2] @ sales
        middle, mean = times / np.maximum(count, 1), total / np.maximum(count, 1)
        spread, covariance = squares - middle * times + 1, products - middle * total
        slope = covariance / spread
        scatter = (np.square(sales).sum(0) - mean * total - slope * covariance).clip(0)
        variance = (scatter + unit * (mean + unit)) / np.maximum(count - 1, 1)
        line = (mean + slope * (np.minimum(leads, span)[:, None] - middle)).clip(0)
        ahead.append(np.log((line + unit / 4) / (usual.chance * usual.size + unit / 4)).T)
        sureness += [np.arcsinh(slope * np.sqrt(spread / variance)) / 2]
        sureness += [np.log(variance / (mean + unit) ** 2) / 3, np.log(variance / (mean + 0.1)) / 4]
    groups.future.add("trends", *ahead)
    groups.static.add("trends", *sureness)
