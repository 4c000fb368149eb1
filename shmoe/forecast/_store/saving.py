"""What a saved Forecaster holds, and its trip to a file and back."""

from __future__ import annotations

import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from shmoe.errors import InputError
from shmoe.forecast._data import labels, suspects
from shmoe.forecast._data.panel import Column, Mistyped, Panel
from shmoe.forecast._inputs.schema import ROLES, Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._io import atomic
from shmoe.forecast._model import distributed
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.fitted import Earlier, Fitted
from shmoe.forecast._reading import describing
from shmoe.forecast._store import indexes, migrations, storage
from shmoe.forecast._store.storage import Fields, Tensors
from shmoe.forecast.settings import Settings


def _panel_contents(panel: Panel) -> tuple[Fields, Tensors]:
    columns = {f"{role}/{k}": c for role in ROLES for k, c in getattr(panel, role).items()}
    arrays = {"y": panel.y, "stop": panel.stop} | {k: c.values for k, c in columns.items()}
    if panel.sold_out is not None:
        arrays["sold_out"] = panel.sold_out
    fields = {
        "ids": panel.ids,
        "first": panel.grid[:1],
        "labels": dict(labels.of(panel).items()),
        "periods": len(panel.grid),
        "categories": {name: column.categories for name, column in columns.items()},
        "mistyped": panel.mistyped and [part.tolist() for part in panel.mistyped],
    }
    return fields, {name: torch.tensor(array) for name, array in arrays.items()}


def _panel(fields: Fields, tensors: Tensors, schema: Schema) -> Panel:
    future, past, static = (
        {
            k: Column(tensors[f"{role}/{k}"].numpy(), fields["categories"][f"{role}/{k}"])
            for k in getattr(schema, role)
        }
        for role in ROLES
    )
    ids, grid = fields["ids"], schema.frequency.grid(fields["first"], fields["periods"])
    y, stop = tensors["y"].numpy(), tensors["stop"].numpy()
    sold_out = tensors["sold_out"].numpy() if "sold_out" in tensors else None
    panel = Panel(ids, schema.frequency, grid, stop, y, future, past, static, sold_out=sold_out)
    mistyped = fields["mistyped"] and Mistyped(*map(np.array, fields["mistyped"]))
    table = pd.DataFrame(fields["labels"], range(len(ids)))
    return suspects.as_treated(replace(panel, labels=table, mistyped=mistyped))


class Saved(NamedTuple):
    settings: Settings
    fitted: Fitted
    dependence: Dependence | None
    earlier: list[Earlier]  # before each of the latest joins
    metadata: dict[str, Any]

    def contents(self) -> tuple[Fields, Tensors]:
        """The fields are JSON, but for each panel's ids, first period and labels."""
        network, schema, history = self.fitted
        plain = {
            "settings": self.settings.portable(),
            "schema": schema.to_json(),
            "network": storage.config_to_json(network.config),
            "dependence": self.dependence and self.dependence.to_json(),
            "earlier": [earlier[1:] for earlier in self.earlier],
            "metadata": self.metadata,
        }
        fields = json.loads(json.dumps(plain)) | {"version": storage.VERSION, "panels": []}
        tensors = storage.with_prefix("weights", network.state_dict())
        for i, panel in enumerate([history, *(earlier.end for earlier in self.earlier)]):
            own, arrays = _panel_contents(panel)
            fields["panels"].append(own)
            tensors |= storage.with_prefix(f"panel{i}", arrays)
        return fields, tensors

    @classmethod
    def of(cls, fields: Fields, tensors: Tensors, **local: Any) -> Saved:
        schema, settings = (
            Schema.from_json(fields["schema"]),
            Settings(**fields["settings"] | local),
        )
        history, *ends = (
            _panel(own, storage.under_prefix(f"panel{i}", tensors), schema)
            for i, own in enumerate(fields["panels"])
        )
        windows = Windows(history, schema)
        if fields["network"]:
            config = storage.config_from_json(fields["network"], settings.backend)
        else:
            config = migrations.network_config(settings, windows)
        layers = storage.network_of(config, storage.under_prefix("weights", tensors))
        network = windows.network(layers).to(distributed.pick_device(settings.device))
        fitted = migrations.with_bars(Fitted(network, schema, history))
        dependence = fields["dependence"] and Dependence.from_json(fields["dependence"])
        earlier = [
            Earlier(end, *others) for end, others in zip(ends, fields["earlier"], strict=True)
        ]
        return cls(fitted.described(settings), fitted, dependence, earlier, fields["metadata"])

    def with_used_columns(self) -> Saved:
        """Without the static columns that no setting names, but for the items' names."""
        groups = self.dependence.columns if self.dependence else []

        def trimmed(panel: Panel) -> Panel:
            table = labels.with_digests(labels.of(panel), groups)
            used = {
                *self.settings.static_cols,
                *panel.static,
                *groups,
                describing.description(table),
            }
            return replace(panel, labels=table[[name for name in table if name in used]])

        return self._replace(
            fitted=self.fitted._replace(history=trimmed(self.fitted.history)),
            earlier=[earlier._replace(end=trimmed(earlier.end)) for earlier in self.earlier],
        )


def _opened(fields: Fields, tensors: Tensors, **local: Any) -> Saved:
    fields, tensors = migrations.model(fields, tensors)
    panels = list(map(indexes.from_json, fields["panels"]))
    return Saved.of(fields | {"panels": panels}, tensors, **local)


def load(path: str | Path, **local: Any) -> tuple[Saved, str]:
    """Also the file's checksum."""
    distributed.await_write(path)
    fields, tensors = storage.read(path, "model")
    return _opened(fields, tensors, **local), fields["sha256"]


def save(path: str | Path, saved: Saved, replaces: str | None = None) -> str:
    """Gives the new checksum. `replaces` is the one that the file must still have, if the model
    came from it. Under `torchrun`, only rank 0 writes."""
    fields, tensors = saved.with_used_columns().contents()
    fields["panels"] = list(map(indexes.to_json, fields["panels"]))
    try:
        _opened(json.loads(json.dumps(fields)), tensors, device="cpu")
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"this model would not load again, so it is not saved: {error}") from error
    data, checksum = storage.as_bytes("model", fields, tensors)

    def write() -> None:
        with atomic.locked(path) if replaces else contextlib.nullcontext():
            if replaces and storage.checksum(path) not in (replaces, checksum, None):
                raise InputError(
                    f"another run has saved {path} since this one read it, so nothing is saved. "
                    "Run this again, or load the model again, to keep the rows of both"
                )
            with atomic.replacing(path) as draft:
                draft.write_bytes(data)

    distributed.write(path, write, lambda: [checksum])
    return checksum
