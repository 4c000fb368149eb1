"""The interval at which a series repeats itself, and what it sold at the same point of it."""

from __future__ import annotations

import numpy as np
import scipy

from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained.history import Usual

LONGEST, REPEATS = 100, 4  # periods of an interval, and how many of it the history must hold
PADDED = 512  # periods of a transform, so that no lag wraps around


def own_interval(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """[series]: the lag at which each is most like itself. Both are [series, periods], the oldest
    first, and 0 where the sales are unknown."""
    y, weight = (values[:, -REPEATS * LONGEST :] for values in (y, weight))
    centred = y - weight * (y.sum(1) / np.maximum(weight.sum(1), 1e-9))[:, None]
    spectrum = np.square(np.abs(scipy.fft.rfft(centred.astype(np.float64), PADDED)))
    likeness, lags = scipy.fft.irfft(spectrum)[:, :LONGEST], np.arange(LONGEST)
    is_tried = (lags > 1) & (REPEATS * lags <= (weight > 0).sum(1)[:, None])
    return np.asarray(np.where(is_tried, likeness.round(3), -np.inf).argmax(1).clip(2))


def add_interval(
    y: np.ndarray, known: np.ndarray, leads: np.ndarray, usual: Usual, groups: Groups
) -> None:
    """y and known are [ages + 1, series], and end in an unknown row."""
    every = own_interval(y[-2::-1].T, known[-2::-1].T)
    ages = -leads[:, None] % every + every * np.arange(REPEATS)[:, None, None]
    at = ages.clip(max=len(y) - 1), np.arange(len(every))
    values, found, level = y[at], known[at], usual.chance * usual.size
    count, sold = found.sum(0), (values > 0).sum(0)
    least = np.where(count > 0, np.where(found, values, np.inf).min(0), level)
    features = (
        np.log((values.sum(0) + usual.unit) / (count * level + usual.unit)),
        np.log((least + usual.unit) / (level + usual.unit)),
        np.log((sold / usual.chance + 1) / (count + 1)),
        2 * sold / REPEATS,
    )
    groups.future.add("interval", *(feature.T for feature in features))
    groups.static.add("interval", np.log(every) / 2)
