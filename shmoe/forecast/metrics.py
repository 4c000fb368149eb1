"""Forecast errors on arrays [series, time]. NaN is an unknown value and is left out.

docs/forecasting.md defines each measure.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np


def known_mean(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """`nanmean` that gives NaN for an empty slice without a warning."""
    count = np.sum(~np.isnan(values), axis=axis)
    total = np.nansum(values, axis=axis, dtype=np.float64)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def naive_scale(history: np.ndarray, power: int) -> np.ndarray:
    """Each series' mean |one-period difference| ** power, from its first sale on."""
    started = np.logical_or.accumulate(history > 0, axis=1)[:, :-1]
    return known_mean(np.where(started, np.abs(np.diff(history, axis=1)) ** power, np.nan), axis=1)


def _scaled_error(
    actual: np.ndarray, forecast: np.ndarray, history: np.ndarray, power: int
) -> float:
    scale = naive_scale(history, power)
    error = known_mean(np.abs(actual - forecast) ** power, axis=1)
    return float(known_mean((error / np.where(scale > 0, scale, np.nan)) ** (1 / power)))


def mase(actual: np.ndarray, forecast: np.ndarray, history: np.ndarray) -> float:
    return _scaled_error(actual, forecast, history, power=1)


def rmsse(actual: np.ndarray, forecast: np.ndarray, history: np.ndarray) -> float:
    return _scaled_error(actual, forecast, history, power=2)


def rmse(actual: np.ndarray, forecast: np.ndarray) -> float:
    return float(np.sqrt(known_mean(np.square(actual - forecast))))


def _share_of_sales(values: np.ndarray, actual: np.ndarray) -> float:
    sales = np.nansum(np.where(np.isnan(values), np.nan, actual), dtype=np.float64)
    return float(np.nansum(values, dtype=np.float64) / sales) if sales > 0 else float("nan")


def wape(actual: np.ndarray, forecast: np.ndarray) -> float:
    return _share_of_sales(np.abs(forecast - actual), actual)


def bias(actual: np.ndarray, forecast: np.ndarray) -> float:
    return _share_of_sales(forecast - actual, actual)


def pinball_losses(actual: np.ndarray, quantile: np.ndarray, q: float) -> np.ndarray:
    error = actual - quantile
    return np.asarray(np.maximum(q * error, (q - 1) * error))


def pinball(actual: np.ndarray, quantile: np.ndarray, q: float) -> float:
    return float(known_mean(pinball_losses(actual, quantile, q)))


def mean_pinball(actual: np.ndarray, quantiles: np.ndarray, levels: Iterable[float]) -> np.ndarray:
    """Each cell's mean loss over quantiles [levels, ...]."""
    pairs = zip(quantiles, levels, strict=True)
    return np.asarray(sum(pinball_losses(actual, *pair) for pair in pairs)) / len(quantiles)


def coverage(actual: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> float:
    return float(known_mean(np.where(np.isnan(actual), np.nan, (lo <= actual) & (actual <= hi))))


def pit_coverage(cdf_below: np.ndarray, cdf_at: np.ndarray, level: float) -> float:
    """The share of randomised PIT values inside the central band of `level` per cent."""
    return float(known_mean(pit_chances(cdf_below, cdf_at, level)))


def rank_interval(actual: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """F(y - 1) and F(y) from draws [..., n]. With y counted as one more, any n is unbiased."""
    below, reached = (draws < actual[..., None]).sum(-1), (draws <= actual[..., None]).sum(-1)
    return below / (draws.shape[-1] + 1), (reached + 1) / (draws.shape[-1] + 1)


def pit_chances(cdf_below: np.ndarray, cdf_at: np.ndarray, level: float) -> np.ndarray:
    """Each randomised PIT value's chance of lying in that band.

    The PIT of a count y is uniform between F(y - 1) and F(y). Its chance of lying in the band is
    taken exactly, so no random number is drawn.
    """
    lo, hi = 0.5 - level / 200, 0.5 + level / 200
    width = cdf_at - cdf_below
    overlap = np.clip(cdf_at, lo, hi) - np.clip(cdf_below, lo, hi)
    point = (lo <= cdf_at) & (cdf_at <= hi)
    return np.where(width == 0, point, overlap / np.where(width == 0, 1, width))
