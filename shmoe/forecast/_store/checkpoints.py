"""What a checkpoint holds beside a run's state: which run it is, and what that began from."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import nn

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.holidays import Holidays
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._store import migrations, storage
from shmoe.forecast._store.storage import Fields, Tensors
from shmoe.forecast.settings import Settings
from shmoe.nn.model import SwitchHurdle


def fingerprint(panel: Panel, settings: Settings, start: nn.Module | None = None) -> str:
    """Tells one run from another, so that a checkpoint never continues on other data."""
    columns = [*panel.future.values(), *panel.past.values(), *panel.static.values()]
    categories = [column.categories for column in columns]
    described = [migrations.fingerprinted(settings), str(panel.grid[0]), categories]
    digest = hashlib.sha256(json.dumps(described).encode())
    marks = [] if panel.sold_out is None else [panel.sold_out]
    for array in (panel.y, panel.stop, *(column.values for column in columns), *marks):
        for rows in np.array_split(array, 64):
            digest.update(rows.tobytes())
    for tensor in start.state_dict().values() if start else ():
        digest.update(tensor.cpu().double().numpy().tobytes())
    return digest.hexdigest()


class Beginning(NamedTuple):
    """A run that resumes ends as it would have, whatever weights and holidays ship by then."""

    settings: Settings
    holidays: Holidays | None = None
    pretrained: SwitchHurdle | None = None  # the layers, which read `settings.feature_set`


def contents(schema: Schema, pretrained: SwitchHurdle | None) -> tuple[Fields, Tensors]:
    """For `beginning`."""
    fields: Fields = {"holidays": schema.holidays and asdict(schema.holidays), "start": None}
    if pretrained is None:
        return fields, {}
    config = storage.config_to_json(pretrained.config)
    fields["start"] = {"network": config, "feature_set": schema.feature_set}
    return fields, storage.with_prefix("start", pretrained.state_dict())


def beginning(panel: Panel, settings: Settings) -> Beginning:
    """That of the settings' checkpoint, if it exists."""
    if not settings.checkpoint or settings.max_steps == 0 or not Path(settings.checkpoint).exists():
        return Beginning(settings)
    fields, tensors = storage.read(settings.checkpoint, "checkpoint")
    usual, *older = migrations.settings_it_may_have(fields, settings)
    settings = next((s for s in older if fingerprint(panel, s) == fields["run"]), usual)
    holidays = migrations.checkpoints_holidays(fields, panel, settings.holidays)
    if not (start := fields.get("start")) or settings.start != "pretrained":
        return Beginning(settings, holidays)
    config = storage.config_from_json(start["network"], settings.backend)
    layers = storage.network_of(config, storage.under_prefix("start", tensors))
    settings = settings.filled(feature_set=start["feature_set"])
    return Beginning(settings, holidays, layers)
