"""Runs a backtest: trains on the past, and forecasts from each cutoff."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from shmoe.errors import InputError
from shmoe.forecast._data import suspects, units
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import prediction
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._paths import hindcasts, learning
from shmoe.forecast._scoring.backtest import Backtest, Window
from shmoe.forecast._training.run import Run
from shmoe.forecast.settings import Settings


def _once_asked(run: Run) -> Callable[[], Dependence]:
    return functools.cache(lambda: learning.learn(hindcasts.plan(run)))


def run_backtest(
    panel: Panel,
    settings: Settings,
    n_windows: int = 1,
    step_size: int | None = None,
    refit: bool = False,
) -> Backtest:
    h, step = settings.h, settings.h if step_size is None else step_size
    if n_windows < 1 or step < 1:
        raise InputError(f"n_windows is {n_windows} and step_size {step}; both must be 1 or more")
    if (held := h + (n_windows - 1) * step) >= panel.periods:
        raise InputError(
            f"this backtest holds out {held:,} periods, but the history has only {panel.periods:,}"
        )
    if settings.start == "current":
        raise InputError(
            "start is 'current', but the current model has seen the periods that a backtest holds "
            "out; use start='pretrained' or 'scratch'"
        )
    windows: list[Window] = []
    for back in range(held, h - 1, -step):
        history = suspects.examine(panel.without_last(back))
        if refit or not windows:
            run = Run(history, settings.replace(checkpoint=None)).train()
            learn = _once_asked(run)
        unborn = np.isnan(history.y).all(axis=1, keepdims=True)
        actual = np.where(unborn, np.nan, panel.y[:, history.periods : history.periods + h])
        treated = suspects.treat(history, settings.outliers)
        forecast = prediction.predict(run.result, run.schema, treated)
        windows.append(Window(history, forecast, units.as_written(actual), learn))
    return Backtest(settings, windows)
