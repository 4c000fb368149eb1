"""Forecasts of periods whose sales are known, and their scores beside a seasonal naive forecast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from shmoe.forecast import frames, metrics
from shmoe.forecast.panel import Panel
from shmoe.forecast.prediction import MODEL, quantile, summarise
from shmoe.forecast.settings import Settings
from shmoe.nn.distribution import HurdleNegativeBinomial

NAIVE = "SeasonalNaive"
DECILES = np.arange(1, 10) / 10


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


def point_scores(
    actual: np.ndarray, mean: np.ndarray, median: np.ndarray, history: np.ndarray
) -> dict[str, float]:
    """Squared errors judge the mean, and absolute errors the median, which minimises them."""
    return {
        "RMSSE": metrics.rmsse(actual, mean, history),
        "RMSE": metrics.rmse(actual, mean),
        "MASE": metrics.mase(actual, median, history),
        "WAPE": metrics.wape(actual, median),
        "bias": metrics.bias(actual, mean),
    }


def distribution_scores(
    actual: np.ndarray, forecast: HurdleNegativeBinomial, history: np.ndarray, level: float = 80
) -> dict[str, float]:
    band = (0.5 - level / 200, 0.5 + level / 200)
    quantiles = {q: quantile(forecast, q) for q in {*DECILES, *band}}
    known, counts = ~np.isnan(actual), torch.from_numpy(np.nan_to_num(actual))
    cdfs = (forecast.cdf(counts - 1).numpy()[known], forecast.cdf(counts).numpy()[known])
    return point_scores(actual, forecast.mean.numpy(), quantiles[0.5], history) | {
        "pinball": float(np.mean([metrics.pinball(actual, quantiles[q], q) for q in DECILES])),
        f"coverage-{level:g}": metrics.coverage(actual, quantiles[band[0]], quantiles[band[1]]),
        f"PIT-{level:g}": metrics.pit_coverage(*cdfs, level),
    }


@dataclass(frozen=True)
class Window:
    history: Panel
    forecast: HurdleNegativeBinomial  # [S, h]
    actual: np.ndarray  # [S, h]; NaN for a series that starts after the cutoff


@dataclass(frozen=True)
class Backtest:
    settings: Settings
    windows: list[Window]

    def to_frame(self, levels: list[float]) -> pd.DataFrame:
        """A row for each forecast whose sales are known."""
        parts, s = [], self.settings
        for window in self.windows:
            panel, columns = window.history, summarise(window.forecast, levels)
            part = frames.to_frame(panel, s, columns | {s.target_col: window.actual})
            part.insert(2, "cutoff", panel.grid[(panel.stop - 1).clip(0).repeat(s.h)])
            parts.append(part.assign(_series=np.arange(len(panel.ids)).repeat(s.h)))
        frame = pd.concat(parts).sort_values("_series", kind="stable").drop(columns="_series")
        return frame.dropna(subset=s.target_col).reset_index(drop=True)

    def scores(self, level: float = 80) -> pd.DataFrame:
        """A row each for the model and the seasonal naive: each measure's mean over windows."""
        rows = []
        for window in self.windows:
            history, actual = window.history.y, window.actual
            naive = seasonal_naive(history, window.history.frequency.season, self.settings.h)
            pinball = metrics.pinball(actual, naive, 0.5)  # also its mean over the deciles
            scores = {
                MODEL: distribution_scores(actual, window.forecast, history, level),
                NAIVE: point_scores(actual, naive, naive, history) | {"pinball": pinball},
            }
            rows.append(pd.DataFrame(scores).T)
        return pd.concat(rows).groupby(level=0, sort=False).mean()
