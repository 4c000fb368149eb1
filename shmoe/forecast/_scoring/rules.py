"""Simple forecasts from a series' own history, which a model has to beat."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from shmoe.forecast import metrics
from shmoe.forecast._data.frequency import Frequency


def seasonal_naive(history: np.ndarray, season: int, h: int) -> np.ndarray:
    """Repeats the latest known value of each phase of the season, or else the latest of all."""

    def latest(values: np.ndarray, default: np.ndarray | float) -> np.ndarray:
        if not values.shape[1]:
            return np.broadcast_to(default, len(values))
        found = values[np.arange(len(values)), -1 - (~np.isnan(values))[:, ::-1].argmax(1)]
        return np.where(np.isnan(found), default, found)

    last, periods = latest(history, 0), history.shape[1]
    phases = [latest(history[:, (periods + t) % season :: season], last) for t in range(season)]
    return np.stack(phases, axis=1)[:, np.arange(h) % season]


def recent_mean(history: np.ndarray, frequency: Frequency) -> np.ndarray:
    """[S, 1]."""
    lately, ever = (
        metrics.known_mean(y, axis=1) for y in (history[:, -frequency.recent :], history)
    )
    return np.nan_to_num(np.where(np.isnan(lately), ever, lately))[:, None]


def own_quantiles(history: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[levels, S, 1]: the least past sale that reaches each level."""
    ordered, known = np.sort(history, axis=1), (~np.isnan(history)).sum(1)
    ranks = np.ceil(np.outer(levels, known) - 1e-9).astype(int).clip(1) - 1
    return np.nan_to_num(ordered[np.arange(len(history)), ranks])[..., None]
