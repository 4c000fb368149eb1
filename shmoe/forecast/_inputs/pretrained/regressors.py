"""A panel's covariates and holidays as the terms of a regression."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._inputs.cutting import cut, grid_places
from shmoe.forecast._inputs.groups import mean_where, split_known
from shmoe.forecast._inputs.pretrained.inputs import Told
from shmoe.forecast._inputs.pretrained.lift import Lift
from shmoe.forecast._inputs.pretrained.regression import Regressor, total_effect
from shmoe.forecast._inputs.pretrained.response import own_slopes
from shmoe.forecast._inputs.schema import Encoding, Schema

LINEAR = 3  # standard deviations, past which a number counts for less, as a mistyped price should


def _number(centred: np.ndarray, spread: float) -> Regressor:
    return Regressor(LINEAR * np.arcsinh(centred / np.float32(LINEAR * spread)))


def _codes(encoding: Encoding, lookup: np.ndarray, values: np.ndarray) -> Regressor:
    return Regressor(lookup[values], len(encoding.categories or ()) + 1)


class Regressors:
    """An unknown number takes its series' mean, or for a static one the panel's."""

    def __init__(self, panel: Panel, schema: Schema) -> None:
        self.panel, self.schema = panel, schema
        self._lookups = schema.lookups(panel)
        if schema.holidays:
            self._holidays = schema.holidays.features(panel.grid_ahead(schema.horizon + 1))[1]

    def planned(
        self, rows: np.ndarray, origins: np.ndarray, before: int, after: int, seen: np.ndarray
    ) -> dict[str, Regressor]:
        """Those that are known in advance, each [rows, before + after]."""
        found, holidays = {}, self.schema.holidays
        for name, encoding in self.schema.future.items():
            values = cut(self.panel.future[name], rows, origins, before, after, seen)
            if encoding.categories is not None:
                found[f"covariate {name}"] = _codes(encoding, self._lookups[name], values)
                continue
            values, known = split_known(encoding.transform(values))
            usual = mean_where(values[:, :before], known[:, :before], np.nan)[:, None]
            centred = np.nan_to_num((values - usual) * known)
            found[f"covariate {name}"] = _number(centred, encoding.spread_within)
        if holidays:
            codes = self._holidays.T[:, grid_places(self.panel, rows, origins, before, after)]
            names = "holiday", "coming holiday", "past holiday"
            found |= dict(zip(names, map(Regressor, codes, holidays.cardinalities), strict=True))
        return found

    def static(self, rows: np.ndarray) -> dict[str, Regressor]:
        found = {}
        for name, encoding in self.schema.static.items():
            values = self.panel.static[name].values[rows]
            found[f"covariate {name}"] = (
                _number(np.nan_to_num(encoding.transform(values)), encoding.spread)
                if encoding.categories is None
                else _codes(encoding, self._lookups[name], values)
            )
        return found

    def told(
        self, rows: np.ndarray, origins: np.ndarray, before: int, after: int, seen: np.ndarray
    ) -> Told:
        """By the schema's effects."""
        effects = self.schema.effects
        if not effects:
            return Told(None, np.zeros(len(rows), np.float32))
        lift = total_effect(self.planned(rows, origins, before, after, seen), effects)
        if lift is not None and self.schema.guarded:
            y = cut(Column(self.panel.y), rows, origins, before, 0, seen)
            lift = lift * own_slopes(y, lift[:, :before])[:, None]
        static = {"level": Regressor(np.ones(len(rows), np.float32)), **self.static(rows)}
        kin = total_effect(static, effects)
        return Told(
            None if lift is None else Lift(lift[:, :before], lift[:, before:]),
            np.zeros(len(rows), np.float32) if kin is None else kin,
        )
