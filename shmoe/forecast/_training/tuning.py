"""Starts from the pretrained network or a fitted one, and tunes it briefly. The tuning is kept only
as far as periods that it has not seen bear it out."""

from __future__ import annotations

import copy
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from shmoe.errors import InputError
from shmoe.forecast._data import suspects
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import distributed
from shmoe.forecast._model.dependence import quarter
from shmoe.forecast._model.pretrained import network as pretrained
from shmoe.forecast._model.pretrained.study import studied
from shmoe.forecast._model.schema import Schema
from shmoe.forecast._model.windows import Windows
from shmoe.forecast._training.checkpoint import Begun, begun
from shmoe.forecast._training.loop import (
    Start,
    Trainer,
    _check_val_size,
    _latest_windows,
    default_steps,
)
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.model import SwitchHurdle

HELD_HORIZONS, MOST_HELD = 2, 0.2  # of the history
STEPS, LEARNING_RATE = 0.15, 0.3  # as shares of a run's from scratch
TAME = 0.3  # of the log-likelihood a period, which is the most that a window's gain counts
SHARES = np.linspace(0, 1, 33)  # of the change in the weights, that may be kept


def _pretrained(panel: Panel, settings: Settings, began: Begun) -> Start:
    unlearned = [*panel.future, *panel.past, *panel.static, *["holidays"] * bool(settings.holidays)]
    if settings.max_steps == 0 and unlearned:
        message = f"max_steps (--steps) is 0, so nothing is learned of {listed(unlearned)}"
        warnings.warn(message, stacklevel=6)
    schema = studied(Schema.fit(panel, settings), panel, settings.max_steps != 0, began.feature_set)
    windows = Windows(panel, schema)
    if began.layers:
        return Start(windows.network(began.layers), schema)
    sizes = {"horizon": settings.h, **windows.input_sizes()}
    return Start(pretrained.start(sizes, windows.places, settings.backend), schema)


def _continued(panel: Panel, settings: Settings, current: Start | None) -> Start:
    if current is None:
        raise InputError("start='current' goes on from a fitted or loaded model, and this is none")
    network, schema = current
    if settings.h != schema.horizon:
        raise InputError(f"h is {settings.h}, but the current model forecasts {schema.horizon}")
    if schema.peers:
        schema = studied(schema, panel, settings.max_steps != 0, schema.feature_set)
    return Start(copy.deepcopy(network), schema)


@torch.no_grad()
def _losses(network: SwitchHurdle, batches: list[Batch]) -> np.ndarray:
    """Each window's."""
    parts: list[Tensor] = []
    for batch in batches:
        nll = -network.predict(batch).log_prob(batch.target)
        parts.append(torch.where(batch.target_mask, nll, 0).sum(1))
    return torch.cat(parts).cpu().double().numpy()


def _blended(start: SwitchHurdle, tuned: SwitchHurdle, share: float) -> SwitchHurdle:
    result = copy.deepcopy(start)
    for weight, end in zip(result.parameters(), tuned.parameters(), strict=True):
        weight.data.lerp_(end.data, share)
    return result


def _margin(gains: np.ndarray, series: np.ndarray) -> float:
    """The windows' total gain less its standard error. One series' windows err together."""
    error = max(each.std() * math.sqrt(len(each)) for each in (gains, np.bincount(series, gains)))
    return float(np.nan_to_num(gains.sum() - error, nan=-np.inf))


class Tuner:
    """One run, as a `Trainer` is. It never trains on the last `held` periods. `kept` is the share
    of the tuning that `result` holds."""

    def __init__(
        self,
        panel: Panel,
        settings: Settings,
        current: Start | None = None,
        began: Begun | None = None,
    ) -> None:
        _check_val_size(panel, settings)
        self.settings, self.panel = settings, suspects.treat(panel, settings.outliers)
        self.device = distributed.pick_device(settings.device)
        distributed.join(self.device)
        usual = min(HELD_HORIZONS * settings.h, int(MOST_HELD * panel.periods))
        self.held = settings.val_size or usual
        steps = settings.max_steps
        self.steps = math.ceil(STEPS * default_steps(panel)) if steps is None else steps
        if not self.held or np.isnan(self.panel.y[:, : -self.held]).all():
            self.steps = 0
        if settings._start == "current":
            network, self.schema = _continued(self.panel, settings, current)
        else:  # only a run that trains checks that the checkpoint is its own
            began = began if began and self.steps else Begun()
            network, self.schema = _pretrained(self.panel, settings, began)
        self.start = self.result = network.to(self.device)
        self.kept = 0.0

    def run(self) -> None:
        if not self.steps:
            return
        settings, history = self.settings, suspects.as_treated(self.panel.without_last(self.held))
        gentle = {"learning_rate": LEARNING_RATE * settings.learning_rate, "weight_decay": 0}
        settings = settings.replace(max_steps=self.steps, val_size=0, forcing_share=0, **gentle)
        trainer = Trainer(history, settings, Start(self.start, self.schema), holds_out=False)
        trainer.run()
        self.kept = self._borne_out(trainer.result)
        self.result = _blended(self.start, trainer.result, self.kept)

    def _borne_out(self, tuned: SwitchHurdle) -> float:
        """The share whose gain on the held periods, less its standard error, is greatest. A gain is
        taken to be a parabola in the share, and the best one is then tried."""
        windows = Windows(self.panel, self.schema)
        parts = _latest_windows(self.panel, self.held, quarter(self.settings.h), seed=0)
        batches = [windows.batch(*part).to(self.device) for part in parts]
        series = np.unique(np.concatenate([rows for rows, _ in parts]), return_inverse=True)[1]
        before = _losses(self.start, batches)

        def gains(share: float) -> np.ndarray:
            """Tamed, so that a few wild series do not decide for all."""
            change = before - _losses(_blended(self.start, tuned, share), batches)
            return np.asarray(np.tanh(change / (TAME * self.settings.h)))

        half, whole = gains(0.5), gains(1.0)
        margins = [
            _margin(4 * s * (1 - s) * half + s * (2 * s - 1) * whole, series) for s in SHARES
        ]
        share = float(SHARES[np.argmax(margins)])
        if share not in (0, 0.5, 1) and _margin(gains(share), series) <= 0:
            share = 0.0
        agreed = torch.tensor(share, device=self.device)
        if distributed.place()[1] > 1:  # ranks must agree, whatever their rounding
            torch.distributed.broadcast(agreed, 0)
        return float(agreed)


def new_run(panel: Panel, settings: Settings, current: Start | None = None) -> Trainer | Tuner:
    """A run that began from scratch, as all did before format version 4, ends that way unless
    `start` says otherwise."""
    if settings._start == "scratch":
        return Trainer(panel, settings)
    began = None if settings.max_steps == 0 else begun(settings)
    if began and not began.layers and not settings.start:
        return Trainer(panel, settings)
    return Tuner(panel, settings, current, began)
