"""A backtest's totals, beside those of independent draws from the same distributions."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from shmoe.forecast import metrics
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import INDEPENDENT, quarter
from shmoe.forecast._model.prediction import MODEL
from shmoe.forecast._paths import request, sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.request import By, Periods
from shmoe.forecast._paths.sums import Total
from shmoe.forecast._scoring.backtest import DECILES, Backtest, Window
from shmoe.forecast.settings import Settings

PATHS = 500
MEASURES = ("PIT", "pinball", "reached", "stock")


def totals_asked(panel: Panel, settings: Settings, periods: Periods, by: By) -> dict[str, Total]:
    """By name. Without `periods`: a quarter of the horizon, all of it, and groups' periods."""
    if periods is None:
        spans: list[Periods] = [*dict.fromkeys([quarter(settings.h), settings.h])]
        spans = spans if by is None else [None, *spans]
    else:
        spans = [periods]

    def name(span: Periods) -> str:
        if isinstance(span, str | Mapping | pd.Series):
            return "lead time"
        return "each period" if span is None else f"{span:g} period{'s' * (span != 1)}"

    found = [(span, request.resolve(panel, settings, span, by).total) for span in spans]
    return {name(span): total for span, total in found}


def measure(actual: np.ndarray, draws: np.ndarray, level: float, service: float) -> np.ndarray:
    """The MEASURES [..., 4] of each total, from its draws [..., paths]."""
    found = np.moveaxis(sums.of_draws(draws, [*DECILES, service]), -1, 0)
    inside = metrics.pit_chances(*metrics.rank_interval(actual, draws), level)
    pinball = metrics.mean_pinball(actual, found[:-1], DECILES)
    return np.stack([inside, pinball, actual <= found[-1], found[-1]], axis=-1)


def measure_window(
    window: Window, paths: Paths, totals: Sequence[Total], level: float, service: float
) -> list[np.ndarray]:
    """Each total's [groups, K, 4], over the cells whose sales are known. NaN if none is."""
    known = ~np.isnan(window.actual)

    def reduce(actual: np.ndarray, groups: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return measure(actual[groups], draws, level, service)

    actuals = (total.add(np.nan_to_num(window.actual)) for total in totals)
    pairs = [(t, functools.partial(reduce, a)) for t, a in zip(totals, actuals, strict=True)]
    results = sums.reduce_totals(paths, pairs, known, (window.actual, level, service))
    for total, result in zip(totals, results, strict=True):
        result[total.add(known) == 0] = np.nan
    return results


def score(
    backtest: Backtest,
    totals: Mapping[str, Total],
    level: float = 80,
    service: float = 0.95,
    n_paths: int = PATHS,
) -> pd.DataFrame:
    """A row for each total and each way of drawing: the measures' means over all windows."""
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    for window in backtest.windows:
        ways = {MODEL: window.model.dependence, "Independent": INDEPENDENT}
        for way, dependence in ways.items():
            paths = Paths(window.history, window.forecast, dependence, n_paths)
            results = measure_window(window, paths, list(totals.values()), level, service)
            for name, result in zip(totals, results, strict=True):
                found.setdefault((name, way), []).append(result.reshape(-1, len(MEASURES)))
    keys = [(name, way) for name in totals for way in ways]
    means = [metrics.known_mean(np.vstack(found[key]), axis=0) for key in keys]
    table = pd.DataFrame(means, pd.MultiIndex.from_tuples(keys, names=["total", "model"]), MEASURES)
    table.insert(2, "asked", service)
    return table.rename(columns={"PIT": f"PIT-{level:g}"})
