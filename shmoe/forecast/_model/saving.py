"""What a saved Forecaster holds: settings, schema, weights, how errors go together, and each
series' static columns and the end of its history."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels, suspects
from shmoe.forecast._data.panel import Column, Mistyped, Panel
from shmoe.forecast._model import distributed, storage
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.schema import ROLES, Schema
from shmoe.forecast._model.windows import Windows
from shmoe.forecast.settings import VERSION_1, Settings
from shmoe.nn.model import SwitchHurdle


class _Parts(NamedTuple):
    network: SwitchHurdle
    schema: Schema
    history: Panel  # the last `schema.reach` periods


class Fitted(_Parts):
    __slots__ = ()

    def __new__(cls, network: SwitchHurdle, schema: Schema, history: Panel) -> Fitted:
        """A file or an older pickle holds only the network's layers. The history's suspects
        were treated before the fit."""
        if schema.feature_set > 1 and type(network) is SwitchHurdle:
            network = Windows(history, schema).network(network)
        return super().__new__(cls, network, schema, suspects.as_treated(history))

    @property
    def bars(self) -> suspects.Bars:
        """Those of the fit. A file from before they were saved has only its history to go by."""
        saved = self.schema.bars
        return suspects.Bars(*saved) if saved else suspects.bars_of(self.history.y)


def _index_to_json(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.CategoricalIndex):
        categories = _index_to_json(index.categories)
        return {"categories": categories, "codes": index.codes.tolist(), "ordered": index.ordered}
    values = [value.item() if isinstance(value, np.generic) else value for value in index]
    if odd := [value for value in values if not isinstance(value, str | int | float)]:
        raise InputError(f"an id like {odd[0]!r} cannot be saved; make the ids text or integers")
    return {"values": values, "dtype": str(index.dtype)}


def _index_from_json(saved: dict[str, Any]) -> pd.Index:
    if "categories" in saved:
        categories = _index_from_json(saved["categories"])
        return pd.Index(pd.Categorical.from_codes(saved["codes"], categories, saved["ordered"]))
    return pd.Index(saved["values"], dtype=saved["dtype"])


def _first_to_json(grid: pd.Index) -> dict[str, Any]:
    if not isinstance(grid, pd.DatetimeIndex):
        return _index_to_json(grid[:1])
    zone = None if grid.tz is None else str(grid.tz)
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"the time zone {zone} cannot be saved; use a name like 'Europe/Rome'"
        ) from error
    return {"date": grid[0].isoformat(), "unit": grid.unit, "zone": zone}


def _first_from_json(saved: dict[str, Any]) -> pd.Index:
    if "date" not in saved:
        return _index_from_json(saved)
    first = pd.DatetimeIndex([saved["date"]]).as_unit(saved["unit"])
    return first.tz_convert(saved["zone"]) if saved["zone"] else first


def _label_to_json(column: pd.Series) -> dict[str, Any]:
    """Dates and other odd labels are kept as their text."""
    codes, values = cells.factorize(column, allow_empty=True)
    try:
        return {"codes": codes.tolist(), "values": _index_to_json(values)}
    except InputError:
        return _label_to_json(column.astype(object).map(cells.label, na_action="ignore"))


def _label_from_json(saved: dict[str, Any]) -> pd.Series:
    return labels.from_codes(np.array(saved["codes"]), _index_from_json(saved["values"]))


class Contents(NamedTuple):
    """A model in the terms of the format: JSON, tensors, and three of pandas' objects, which a file
    holds as JSON too."""

    fields: dict[str, Any]
    tensors: dict[str, Tensor]
    ids: pd.Index
    first: pd.Index  # the grid's first period
    labels: dict[str, pd.Series]

    @classmethod
    def of(cls, settings: Settings, fitted: Fitted, dependence: Dependence | None) -> Contents:
        network, schema, panel = fitted
        columns = {f"{role}/{k}": c for role in ROLES for k, c in getattr(panel, role).items()}
        arrays = {"y": panel.y, "stop": panel.stop} | {k: c.values for k, c in columns.items()}
        fields = {
            "settings": settings.portable(),
            "schema": schema.to_json(),
            "network": storage.config_to_json(network.config),
            "periods": len(panel.grid),
            "categories": {name: column.categories for name, column in columns.items()},
            "mistyped": panel.mistyped and [part.tolist() for part in panel.mistyped],
            "dependence": dependence and dependence.to_json(),
        }
        tensors = storage.with_prefix("weights", network.state_dict())
        tensors |= {name: torch.tensor(array) for name, array in arrays.items()}
        fields = json.loads(json.dumps(fields))  # as a file gives them back
        return cls(fields, tensors, panel.ids, panel.grid[:1], dict(labels.of(panel).items()))

    def _history(self, schema: Schema) -> Panel:
        fields, tensors = self.fields, self.tensors
        future, past, static = (
            {
                k: Column(tensors[f"{role}/{k}"].numpy(), fields["categories"][f"{role}/{k}"])
                for k in getattr(schema, role)
            }
            for role in ROLES
        )
        grid = schema.frequency.grid(self.first, fields["periods"])
        y, stop = tensors["y"].numpy(), tensors["stop"].numpy()
        table = pd.DataFrame(self.labels, range(len(self.ids)))
        panel = Panel(self.ids, schema.frequency, grid, stop, y, future, past, static, labels=table)
        if mistyped := fields.get("mistyped"):
            return replace(panel, mistyped=Mistyped(*map(np.array, mistyped)))
        return panel

    def model(self, **local: Any) -> tuple[Settings, Fitted, Dependence | None]:
        """Format versions 1 and 2 have no dependence, and no labels but the static covariates. The
        network's config came with version 4."""
        fields, schema = self.fields, Schema.from_json(self.fields["schema"])
        settings = schema.described(Settings(**VERSION_1 | fields["settings"] | local))
        panel = self._history(schema)
        if "network" in fields:
            config = storage.config_from_json(fields["network"], settings.backend)
        else:
            config = settings.network(**Windows(panel, schema).input_sizes())
        network = storage.network_of(config, storage.under_prefix("weights", self.tensors))
        network.to(distributed.pick_device(settings.device))
        dependence = fields.get("dependence") and Dependence.from_json(fields["dependence"])
        return settings, Fitted(network, schema, panel), dependence


def save(
    path: str | Path, settings: Settings, fitted: Fitted, dependence: Dependence | None = None
) -> None:
    """Under `torchrun`, only rank 0 writes."""
    contents = Contents.of(settings, fitted, dependence)
    fields = contents.fields | {
        "ids": _index_to_json(contents.ids),
        "first": _first_to_json(contents.first),
        "labels": {name: _label_to_json(column) for name, column in contents.labels.items()},
    }

    def parts() -> Iterator[object]:
        yield from (fields, *(tensor.cpu().numpy() for tensor in contents.tensors.values()))

    distributed.write(path, lambda: storage.write(path, "model", fields, contents.tensors), parts)


def load(path: str | Path, **local: Any) -> tuple[Settings, Fitted, Dependence | None]:
    distributed.await_write(path)
    fields, tensors = storage.read(path, "model")
    if fields["schema"].get("peers") and "effects" not in fields["schema"]:
        raise InputError(f"{path} has an unreleased draft of the pretrained inputs; fit it again")
    ids, first = _index_from_json(fields["ids"]), _first_from_json(fields["first"])
    columns = {name: _label_from_json(saved) for name, saved in fields.get("labels", {}).items()}
    return Contents(fields, tensors, ids, first, columns).model(**local)
