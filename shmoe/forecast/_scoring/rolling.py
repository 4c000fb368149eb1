"""Runs a backtest: trains on the past, and forecasts from each cutoff."""

from __future__ import annotations

import numpy as np

from shmoe.errors import InputError
from shmoe.forecast._data import sold_out, suspects, units
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._scoring.backtest import Backtest, Trained, Window
from shmoe.forecast._training.run import Run
from shmoe.forecast.settings import Settings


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
    windows, demand = list[Window](), sold_out.demand(panel)
    for back in range(held, h - 1, -step):
        history = suspects.examine(panel.without_last(back))
        if refit or not windows:
            model = Trained(Run(history, settings.replace(checkpoint=None)).train())
        unborn = np.isnan(history.y).all(axis=1, keepdims=True)
        sales, actual = (
            units.as_written(np.where(unborn, np.nan, y[:, history.periods : history.periods + h]))
            for y in (panel.y, demand)
        )
        windows.append(Window(history, model.forecast(history), sales, actual, model))
    return Backtest(settings, panel, demand, windows)
