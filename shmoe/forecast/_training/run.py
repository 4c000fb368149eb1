"""One fit, from any start."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shmoe.errors import InputError, TrainingDiverged
from shmoe.forecast._data import sold_out, suspects
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import distributed
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._store import checkpoints
from shmoe.forecast._training import blending
from shmoe.forecast._training.loop import Trainer, default_steps
from shmoe.forecast._training.starts import Start, start_of
from shmoe.forecast._training.state import Checkpoint
from shmoe.forecast.settings import Settings
from shmoe.nn.model import SwitchHurdle

HELD_HORIZONS, MOST_HELD = 2, 0.2  # of the history, that a tuning leaves out
TUNING_STEPS, TUNING_RATE, RETRAINING_STEPS = 0.15, 0.3, 0.08  # as shares of a run's from scratch


class Schedule(NamedTuple):
    """How a start is trained."""

    panel: Panel
    settings: Settings
    held: int = 0  # the later periods, which say how much of the change is kept


def _tuning(panel: Panel, settings: Settings) -> Schedule | None:
    """Brief and gentle. None if there is nothing to tune on."""
    held = settings.val_size or min(HELD_HORIZONS * settings.h, int(MOST_HELD * panel.periods))
    if settings.max_steps == 0 or not held or np.isnan(panel.y[:, :-held]).all():
        return None
    gentle = settings.replace(
        max_steps=settings.max_steps or math.ceil(TUNING_STEPS * default_steps(panel)),
        learning_rate=TUNING_RATE * settings.learning_rate,
        weight_decay=0,
        val_size=0,
        forcing_share=0,
    )
    return Schedule(panel.without_last(held), gentle, held)


def _check_val_size(panel: Panel, settings: Settings) -> None:
    if settings.val_size >= panel.periods:
        raise InputError(
            f"val_size is {settings.val_size}, but the history has only {panel.periods} periods"
        )
    if settings.val_size and np.isnan(panel.y[:, -settings.val_size :]).all():
        raise InputError(f"the last val_size={settings.val_size} periods hold no known sales")


class Run:
    """`result` is the best network so far, and `kept` the share of a tuning that it holds.

    `history` has the sales in the user's units, and `panel` the demand to train on, as counts.
    """

    def __init__(self, panel: Panel, settings: Settings, current: Fitted | None = None) -> None:
        _check_val_size(panel, settings)
        distributed.join(device := distributed.pick_device(settings.device))
        began = checkpoints.beginning(panel, settings)
        if began.pretrained and not _tuning(panel, settings):  # so nothing checks whose it is
            began = checkpoints.Beginning(settings)
        self.settings = settings = began.settings
        self.history = suspects.treat(panel, settings.outliers)
        self.panel, _, unit = sold_out.counted_demand(self.history)
        self.start = start = start_of(self.panel, began, current)
        self.schema = replace(start.schema, unit=unit)
        self.result, self.kept = start.network.to(device), 0.0

        schedule = _tuning(self.panel, settings) if start.is_trained else Schedule(panel, settings)
        self._held, self.trainer = schedule.held if schedule else 0, None
        if schedule:
            history = self.panel.without_last(schedule.held)
            self.trainer = Trainer(history, schedule.settings, start, self._checkpoint(schedule))

    def _checkpoint(self, schedule: Schedule) -> Checkpoint | None:
        if not (path := self.settings.checkpoint):
            return None
        network = self.start.network if self.start.is_trained else None
        shipped = network if self.settings.start == "pretrained" else None
        run = checkpoints.fingerprint(schedule.panel, schedule.settings, network)
        return Checkpoint(path, run, checkpoints.contents(self.schema, shipped))

    @property
    def steps(self) -> int:
        """That were done."""
        return self.trainer.state.step if self.trainer else 0

    def train(self) -> Run:
        if self.trainer and self._held:
            self.trainer.run()
            tuned = self.trainer.result
            self.kept = blending.validated_share(self.start, tuned, self.panel, self._held)
            self.result = blending.blended(self.start.network, tuned, self.kept)
            if self.kept and self.schema.since_set_6:
                blending.recentre(self.start, self.result, self.panel, self.kept)
        elif self.trainer:
            self.result = self.trainer.result
            self.trainer.run()
        return self

    def without_latest(self, periods: int) -> tuple[SwitchHurdle, float]:
        """A network that knows little of the last `periods`, and how often it has seen each sale.

        A trained start has seen none. A new network in the time allowed would be much worse than
        the result, so from scratch it is the result after a short run without those periods.
        """
        if self.start.is_trained or not self.trainer:
            return self.start.network, 0
        steps, passes = int(RETRAINING_STEPS * self.steps), self.trainer.passes()
        if steps and self.settings.val_size < periods:
            brief = {"max_steps": steps, "progress": False, "val_size": 0, "forcing_share": 0}
            history, start = self.panel.without_last(periods), Start(self.result, self.schema)
            other = Trainer(history, self.settings.replace(**brief), start)
            with contextlib.suppress(TrainingDiverged):
                other.run()
                return other.result, passes
        return self.result, passes
