"""Forecasts of the latest periods, by a network that knows little of them.

A network's errors on its own training days are too small, above all those that series share.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.pretrained.group_sums import shared_calendar
from shmoe.forecast._inputs.pretrained.regressors import Regressors
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._model import prediction
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import quarter
from shmoe.forecast._training.run import Run
from shmoe.nn.model import SwitchHurdle

FORECASTS = 0.12  # of the windows that a new network trained on; each costs a third of one of those
TUNED_FORECASTS, TUNED_OF_HISTORY = 6000, 0.5
MOST_FORECASTS, MOST_CELLS = 100_000, 3_000_000
MOST_HORIZONS, MOST_OF_HISTORY = 12, 0.25  # that are held out
LEAST_ORIGINS, LEAST_FORECASTS = 5, 20


class Evidence(NamedTuple):
    """The same series, forecast from several origins. A row is origin * len(series) + series."""

    series: np.ndarray  # their rows in the panel
    forecast: Counts  # [rows, h]
    actual: np.ndarray  # [rows, h], NaN where unknown
    overlap: float = 1.0  # how many of a series' windows cover one period


class Hindcasts(NamedTuple):
    """The forecasts to make. Making them trains nothing, so one rank may do it alone."""

    panel: Panel
    schema: Schema
    seed: int
    network: SwitchHurdle | None = None  # None if the history or the run is too short
    passes: float = 0  # of that network over the sales
    series: np.ndarray = np.empty(0, int)
    origins: np.ndarray = np.empty(0, int)

    def _unseeing(self) -> Schema:
        """A shared calendar that was fitted on these periods would hide their shared errors."""
        if self.schema.shared is None:
            return self.schema
        earlier = self.panel.without_last(self.panel.periods - int(self.origins[0]))
        plain = replace(self.schema, shared=None)
        return replace(plain, shared=shared_calendar(Regressors(earlier, plain)))

    def evidence(self) -> Evidence | None:
        if self.network is None:
            return None
        panel, series, h, count = self.panel, self.series, self.schema.horizon, len(self.origins)
        rows, starts = np.tile(series, count), self.origins.repeat(len(series))
        forecast = prediction.predict_windows(self.network, self._unseeing(), panel, rows, starts)
        columns = starts[:, None] + np.arange(h)
        actual = panel.y[rows[:, None], columns.clip(max=panel.periods - 1)]
        born = (~np.isnan(panel.y[series])).argmax(1)
        actual[(columns >= panel.periods) | (np.tile(born, count) >= starts)[:, None]] = np.nan
        held = panel.periods - int(self.origins[0])
        return Evidence(series, forecast, actual, max(1.0, count * h / max(held, h)))


def plan(run: Run) -> Hindcasts:
    """After a run, on all its ranks."""
    panel, settings, h = run.panel, run.settings, run.settings.h
    if run.start.is_trained:  # its errors do not depend on the seed
        share, wanted, seed = TUNED_OF_HISTORY, max(TUNED_FORECASTS, len(panel.y)), 0
    else:
        windows = run.steps * settings.batch_size
        share, wanted, seed = MOST_OF_HISTORY, int(FORECASTS * windows), settings.seed
    held = min(MOST_HORIZONS * h, int(share * panel.periods))
    budget = min(wanted, MOST_FORECASTS, MOST_CELLS // h)
    if held < quarter(h) or np.isnan(panel.y[:, :-held]).all():
        return Hindcasts(panel, run.schema, seed)

    order = run.schema.row_order(panel)
    alive = order[~np.isnan(panel.y[order, -held:]).all(1)]
    room = max(0, held - h)  # for the first origin to move in
    wanted = max(LEAST_ORIGINS, budget // max(1, len(alive)))
    count = min(wanted, 1 + room // quarter(h), 1 + room)
    origins = panel.periods - held + np.linspace(0, room, count).round().astype(int)
    series = np.sort(np.random.default_rng(seed).permutation(alive)[: budget // count])
    if len(series) * count < LEAST_FORECASTS:
        return Hindcasts(panel, run.schema, seed)
    return Hindcasts(panel, run.schema, seed, *run.without_latest(held), series, origins)
