"""Forecasts of periods whose sales are known, and their scores beside simple rules."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from shmoe.forecast import metrics
from shmoe.forecast._data import frames, sold_out, suspects
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.prediction import MODEL, predict, summarise
from shmoe.forecast._paths import hindcasts, learning
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._scoring.rules import own_quantiles, recent_mean, seasonal_naive
from shmoe.forecast._training.run import Run
from shmoe.forecast.settings import Settings

NAIVE, RECENT, OWN = "SeasonalNaive", "RecentMean", "OwnQuantiles"
RULES = {NAIVE: "repeating the last season", RECENT: "a recent mean", OWN: "each series' own past"}
JUDGED = ("RMSSE", "RMSE", "pinball")
DECILES = np.arange(1, 10) / 10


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
    actual: np.ndarray, forecast: Counts, history: np.ndarray, level: float = 80
) -> dict[str, float]:
    return _distribution_scores(actual, forecast, _deciles(forecast), history, level)


def _deciles(forecast: Counts) -> np.ndarray:
    return np.stack([forecast.quantile(q) for q in DECILES])


def _distribution_scores(
    actual: np.ndarray,
    forecast: Counts,
    deciles: np.ndarray,
    history: np.ndarray,
    level: float,
) -> dict[str, float]:
    band = (0.5 - level / 200, 0.5 + level / 200)
    quantiles = dict(zip(DECILES, deciles, strict=True))
    quantiles |= {q: forecast.quantile(q) for q in band if q not in quantiles}
    below, upto = (chances[~np.isnan(actual)] for chances in forecast.cdfs(actual))
    return point_scores(actual, forecast.mean.numpy(), quantiles[0.5], history) | {
        "pinball": float(np.mean([metrics.pinball(actual, quantiles[q], q) for q in DECILES])),
        f"coverage-{level:g}": metrics.coverage(actual, quantiles[band[0]], quantiles[band[1]]),
        f"PIT-{level:g}": metrics.pit_coverage(below, upto, level),
    }


@dataclass(frozen=True)
class Trained:
    """The model of a cutoff, which forecasts from any later history too."""

    run: Run

    @cached_property
    def dependence(self) -> Dependence:
        return learning.learn(hindcasts.plan(self.run))

    def forecast(self, history: Panel) -> Counts:
        treated = suspects.treat(history, self.run.settings.outliers)
        return predict(self.run.result, self.run.schema, treated)

    def paths(self, history: Panel, n_paths: int) -> Paths:
        return Paths(history, self.forecast(history), self.dependence, n_paths)


@dataclass(frozen=True)
class Window:
    history: Panel
    forecast: Counts  # [S, h]
    sales: np.ndarray  # [S, h]; NaN for a series that starts after the cutoff
    actual: np.ndarray  # the same, with the estimated demand where they sold out
    model: Trained

    @cached_property
    def past(self) -> np.ndarray:
        """The history's demand."""
        return sold_out.demand(self.history)

    @cached_property
    def deciles(self) -> np.ndarray:
        return _deciles(self.forecast)


@dataclass(frozen=True)
class Backtest:
    settings: Settings
    panel: Panel
    demand: np.ndarray  # [S, P]: its sales, or where they sold out an estimate
    windows: list[Window]

    @property
    def held(self) -> int:
        """The periods since the first cutoff."""
        return self.panel.periods - self.windows[0].history.periods

    def to_frame(self, levels: list[float]) -> pd.DataFrame:
        """A row for each forecast whose sales are known."""
        parts, s = [], self.settings
        for window in self.windows:
            panel, columns = window.history, summarise(window.forecast, levels)
            part = frames.to_frame(panel, s, columns | {s.target_col: window.sales})
            part.insert(2, "cutoff", panel.grid[(panel.stop - 1).clip(0).repeat(s.h)])
            parts.append(part.assign(_series=np.arange(len(panel.ids)).repeat(s.h)))
        frame = pd.concat(parts).sort_values("_series", kind="stable").drop(columns="_series")
        return frame.dropna(subset=s.target_col).reset_index(drop=True)

    def _rules(self, window: Window) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each simple rule's mean and deciles. A point forecast is all its own deciles."""
        history, frequency = window.past, window.history.frequency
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
            history, actual = window.past, window.actual
            own = _distribution_scores(actual, window.forecast, window.deciles, history, level)
            scores = {MODEL: own}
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
            forecasts = {MODEL: (window.forecast.mean.numpy(), window.deciles)} | self._rules(
                window
            )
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
