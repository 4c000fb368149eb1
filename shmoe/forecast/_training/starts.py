"""The network that a run starts from: a new one, the shipped one, or a fitted model's."""

from __future__ import annotations

import copy
import warnings
from typing import NamedTuple

import torch

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.pretrained.study import studied
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._store import pretrained as shipped
from shmoe.forecast._store.checkpoints import Beginning
from shmoe.forecast.settings import Settings
from shmoe.nn.model import SwitchHurdle


class Start(NamedTuple):
    network: SwitchHurdle
    schema: Schema  # of the inputs that it reads
    is_trained: bool = True


def _scratch(panel: Panel, began: Beginning) -> Start:
    settings, history = began.settings, panel.without_last(began.settings.val_size)
    windows = Windows(history, Schema.fit(history, settings, began.holidays))
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        torch.default_generator.manual_seed(settings.seed)
        network = SwitchHurdle(settings.network(**windows.input_sizes()))
    windows.features.initialise(network, windows.places)
    return Start(windows.network(network), windows.schema, is_trained=False)


def _pretrained(panel: Panel, began: Beginning) -> Start:
    settings, covariates = began.settings, [*panel.future, *panel.past, *panel.static]
    if settings.holidays:
        covariates.append("holidays")
    if settings.max_steps == 0 and covariates:
        message = f"max_steps (--steps) is 0, so nothing is learned of {listed(covariates)}"
        warnings.warn(message, stacklevel=6)
    schema = Schema.fit(panel, settings, began.holidays)
    windows = Windows(panel, schema := studied(schema, panel, settings.max_steps != 0))
    if began.pretrained:
        return Start(windows.network(began.pretrained), schema)
    sizes = {"horizon": settings.h, **windows.input_sizes()}
    return Start(shipped.start(sizes, windows.places, settings.backend), schema)


def _current(panel: Panel, settings: Settings, current: Fitted | None) -> Start:
    if current is None:
        raise InputError("start='current' goes on from a fitted or loaded model, and this is none")
    network, schema, _ = current
    if settings.h != schema.horizon:
        raise InputError(f"h is {settings.h}, but the current model forecasts {schema.horizon}")
    for name, value in current.found().items():
        if name in settings.given and (asked := getattr(settings, name)) != value:
            raise InputError(f"{name} is {asked!r}, but the current model's is {value!r}")
    if schema.peers:
        schema = studied(schema, panel, settings.max_steps != 0)
    return Start(copy.deepcopy(network), schema)


def start_of(panel: Panel, began: Beginning, current: Fitted | None) -> Start:
    if began.settings.start == "current":
        return _current(panel, began.settings, current)
    return (
        _scratch(panel, began) if began.settings.start == "scratch" else _pretrained(panel, began)
    )
