"""Scales the panel's lift to each series' own response, where its past clearly shows another."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._inputs.pretrained.lift import LEVELS, exposure
from shmoe.forecast._inputs.pretrained.regression import SLOW

CLEAR = 3.0  # standard errors; a slope that lies z of them from 1 moves by 1 - (CLEAR / z)^2
STEPS, MOST_STEP = 8, 1.0  # of Newton's method, and the most that one moves any period's lift
BLOCK = LEVELS[1]  # periods
TINY = 1e-6


def _by_level(values: np.ndarray) -> np.ndarray:
    """Each period's sum over those that share its level. The latest period comes first."""
    starts = [age for age in LEVELS if age < values.shape[1]]
    lengths = np.diff([*starts, values.shape[1]])
    return np.asarray(np.add.reduceat(values, starts, 1).repeat(lengths, 1))


def _fit(
    y: np.ndarray, totals: np.ndarray, known: np.ndarray, lift: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step for a Poisson slope on the lift, and the variance that its errors show."""
    weight = exposure(slope[:, None] * lift) * known
    weight /= _by_level(weight) + TINY
    mean, centred = weight * totals, lift - _by_level(weight * lift)
    information, pulls = (mean * centred**2).sum(1) + TINY, (y - mean) * centred
    dispersion = np.square(y - mean).sum(1) / (mean.sum(1) + TINY)
    variance = np.maximum(dispersion.clip(1) * information, np.square(pulls).sum(1))
    return pulls.sum(1) / information, variance / information**2


def _is_slow(lift: np.ndarray, known: np.ndarray) -> np.ndarray:
    """[series]. A slow lift may meet a change of level by chance, so it shows no own response."""
    centred = (lift - _by_level(lift * known) / (_by_level(1.0 * known) + TINY)) * known
    starts = np.arange(0, lift.shape[1], BLOCK)
    sums, counts = (np.add.reduceat(part, starts, 1) for part in (centred, 1.0 * known))
    return np.asarray((sums**2 / (counts + TINY)).sum(1) > SLOW * np.square(centred).sum(1))


def own_slopes(y: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """[series]: the factor on each one's lift. Both are [series, periods], the oldest first."""
    known, lift = ~np.isnan(y[:, ::-1]), lift[:, ::-1]
    y, slope = np.nan_to_num(y[:, ::-1]), np.ones(len(y), np.float32)
    totals, most = _by_level(y), MOST_STEP / (np.ptp(lift, axis=1) + TINY)
    for _ in range(STEPS):
        step, variance = _fit(y, totals, known, lift, slope)
        slope += step.clip(-most, most)
    share = 1 - CLEAR**2 * variance / (np.square(slope - 1) + TINY)
    return np.asarray(1 + share.clip(0) * ~_is_slow(lift, known) * (slope - 1))
