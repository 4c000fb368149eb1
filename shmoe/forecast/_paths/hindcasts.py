"""Forecasts of the latest periods, by a copy of the network that has been retrained without them.

A network's errors on its own training days are too small, above all those that series share. A new
network in the time allowed would be much worse than the real one, and its errors too large. A tuned
one needs no copy: the weights that it started from have seen none of the sales.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from shmoe.errors import TrainingDiverged
from shmoe.forecast._model import prediction
from shmoe.forecast._model.dependence import quarter
from shmoe.forecast._training.loop import Trainer
from shmoe.forecast._training.tuning import Tuner
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.model import SwitchHurdle

RETRAINING = 0.08  # of the run's steps
FORECASTS = 0.12  # of the windows that the run trained on; each costs a third of one of those
TUNED_FORECASTS, TUNED_OF_HISTORY = 6000, 0.5
MOST_FORECASTS, MOST_CELLS = 100_000, 3_000_000
MOST_HORIZONS, MOST_OF_HISTORY = 12, 0.25  # that are held out
LEAST_ORIGINS, LEAST_FORECASTS = 5, 20


class Evidence(NamedTuple):
    """The same series, forecast from several origins. A row is origin * len(series) + series."""

    series: np.ndarray  # their rows in the panel
    forecast: HurdleNegativeBinomial  # [rows, h]
    actual: np.ndarray  # [rows, h], NaN where unknown
    overlap: float = 1.0  # how many of a series' windows cover one period


def _without_latest(trainer: Trainer, held: int) -> SwitchHurdle:
    steps = int(RETRAINING * trainer.state.step)
    if steps and trainer.settings.val_size < held:
        with contextlib.suppress(TrainingDiverged):
            return trainer.retrained(held, steps)
    return trainer.result


def seed_of(trainer: Trainer | Tuner) -> int:
    """The weights that a tuning starts from do not depend on its seed, so their errors need not."""
    return 0 if isinstance(trainer, Tuner) else trainer.settings.seed


def gather(trainer: Trainer | Tuner) -> Evidence | None:
    """After a run. None if the history or the run is too short."""
    panel, settings, h = trainer.panel, trainer.settings, trainer.settings.h
    if isinstance(trainer, Tuner):
        share, wanted = TUNED_OF_HISTORY, max(TUNED_FORECASTS, len(panel.y))
    else:
        share, wanted = MOST_OF_HISTORY, int(FORECASTS * (trainer.state.step * settings.batch_size))
    held = min(MOST_HORIZONS * h, int(share * panel.periods))
    budget = min(wanted, MOST_FORECASTS, MOST_CELLS // h)
    if held < quarter(h) or np.isnan(panel.y[:, :-held]).all():
        return None

    alive = np.flatnonzero(~np.isnan(panel.y[:, -held:]).all(1))
    room = max(0, held - h)  # for the first origin to move in
    wanted = max(LEAST_ORIGINS, budget // max(1, len(alive)))
    count = min(wanted, 1 + room // quarter(h), 1 + room)
    origins = panel.periods - held + np.linspace(0, room, count).round().astype(int)
    series = np.sort(np.random.default_rng(seed_of(trainer)).permutation(alive)[: budget // count])
    if len(series) * count < LEAST_FORECASTS:
        return None

    network = trainer.start if isinstance(trainer, Tuner) else _without_latest(trainer, held)
    rows, starts = np.tile(series, count), origins.repeat(len(series))
    forecast = prediction.predict_windows(network, trainer.schema, panel, rows, starts)
    columns = starts[:, None] + np.arange(h)
    actual = panel.y[rows[:, None], columns.clip(max=panel.periods - 1)]
    born = (~np.isnan(panel.y[series])).argmax(1)
    actual[(columns >= panel.periods) | (np.tile(born, count) >= starts)[:, None]] = np.nan
    return Evidence(series, forecast, actual, max(1.0, count * h / max(held, h)))
