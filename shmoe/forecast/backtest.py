"""Forecasts of periods whose sales are known, and their scores beside simple rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from shmoe.forecast import frames, metrics
from shmoe.forecast.frequency import Frequency
from shmoe.forecast.panel import Panel
from shmoe.forecast.prediction import MODEL, quantile, summarise
from shmoe.forecast.settings import Settings
from shmoe.forecast.totals.dependence import Dependence
from shmoe.nn.distribution import HurdleNegativeBinomial

NAIVE, RECENT, OWN = "SeasonalNaive", "RecentMean", "OwnQuantiles"
RULES = {NAIVE: "repeating the last season", RECENT: "a recent mean", OWN: "each series' own past"}
JUDGED = ("RMSSE", "RMSE", "pinball")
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


def recent_mean(history: np.ndarray, frequency: Frequency) -> np.ndarray:
    """[S, 1], over four weeks of days or hours, 13 weeks, or else 12 periods."""
    days = frequency.days if frequency.unit != "step" else 30
    periods = round(28 / days) if days < 2 else 13 if days < 14 else 12
    lately, ever = (metrics.known_mean(y, axis=1) for y in (history[:, -periods:], history))
    return np.nan_to_num(np.where(np.isnan(lately), ever, lately))[:, None]


def own_quantiles(history: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """[levels, S, 1]: the least past sale that reaches each level."""
    ordered, known = np.sort(history, axis=1), (~np.isnan(history)).sum(1)
    ranks = np.ceil(np.outer(levels, known) - 1e-9).astype(int).clip(1) - 1
    return np.nan_to_num(ordered[np.arange(len(history)), ranks])[..., None]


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
    dependence: Dependence | None = None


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

    def _rules(self, window: Window) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each simple rule's mean and deciles. A point forecast is all its own deciles."""
        history, frequency = window.history.y, window.history.frequency
        naive = seasonal_naive(history, frequency.season, self.settings.h)
        recent, ever = recent_mean(history, frequency), metrics.known_mean(history, axis=1)[:, None]
        return {
            NAIVE: (naive, np.broadcast_to(naive, (len(DECILES), *naive.shape))),
            RECENT: (recent, np.broadcast_to(recent, (len(DECILES), *recent.shape))),
            OWN: (np.nan_to_num(ever), own_quantiles(history, list(DECILES))),
        }

    def scores(self, level: float = 80) -> pd.DataFrame:
        """A row for the model and for each simple rule: each measure's mean over windows."""
        rows = []
        for window in self.windows:
            history, actual = window.history.y, window.actual
            scores = {MODEL: distribution_scores(actual, window.forecast, history, level)}
            for name, (mean, deciles) in self._rules(window).items():
                pinball = metrics.known_mean(metrics.mean_pinball(actual, deciles, DECILES))
                scores[name] = point_scores(actual, mean, deciles[len(DECILES) // 2], history)
                scores[name]["pinball"] = float(pinball)
            rows.append(pd.DataFrame(scores).T)
        return pd.concat(rows).groupby(level=0, sort=False).mean()

    def errors(self) -> pd.DataFrame:
        """A row a series, over all windows: its sales, and each forecast's total and errors."""
        parts: dict[str, list[np.ndarray]] = {}
        for window in self.windows:
            deciles = np.stack([quantile(window.forecast, q) for q in DECILES])
            forecasts = {MODEL: (window.forecast.mean.numpy(), deciles), **self._rules(window)}
            for name, (mean, deciles) in forecasts.items():
                pinball = metrics.mean_pinball(window.actual, deciles, DECILES)
                parts.setdefault(name, []).append(np.stack([mean - window.actual, pinball]))
        actual = np.hstack([window.actual for window in self.windows])
        sales, known = np.nansum(actual, axis=1, dtype=np.float64), (~np.isnan(actual)).sum(1)
        columns = {
            self.settings.id_col: self.windows[0].history.ids,
            "periods": known,
            "sales": sales,
        }
        for name, pairs in parts.items():
            error, pinball = np.concatenate(pairs, axis=-1)
            columns[f"{name}-total"] = sales + np.nansum(error, axis=1, dtype=np.float64)
            columns[f"{name}-RMSE"] = np.sqrt(metrics.known_mean(error**2, axis=1))
            columns[f"{name}-pinball"] = metrics.known_mean(pinball, axis=1)
        return pd.DataFrame(columns)


def defeats(scores: pd.DataFrame) -> list[str]:
    """A sentence for each simple rule that is the best by some measure."""
    judged = scores[list(JUDGED)].dropna(axis=1)
    wins: dict[str, list[str]] = {}
    for measure, name in judged.idxmin().items():
        figures = f"{judged.loc[name, measure]:.4g} against {judged.loc[MODEL, measure]:.4g}"
        wins.setdefault(name, []).append(f"{measure} ({figures})")
    return [
        f"{name}, {RULES[name]}, beats the model here by {' and '.join(measures)}"
        for name, measures in wins.items()
        if name != MODEL
    ]
