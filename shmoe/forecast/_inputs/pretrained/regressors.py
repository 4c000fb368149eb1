"""A panel's covariates and holidays as the terms of a regression."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._inputs.cutting import cut, grid_places
from shmoe.forecast._inputs.groups import mean_where, split_known
from shmoe.forecast._inputs.pretrained.inputs import Told
from shmoe.forecast._inputs.pretrained.lift import Lift
from shmoe.forecast._inputs.pretrained.regression import Regressor, parts_of, total_effect
from shmoe.forecast._inputs.pretrained.response import own_slopes
from shmoe.forecast._inputs.pretrained.shared import CalendarLift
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
        self._calendar = None
        if schema.shared:
            grid = pd.DatetimeIndex(panel.grid_ahead(schema.horizon))
            self._calendar = CalendarLift(schema.shared, self.codes(schema.shared.columns), grid)

    def codes(self, columns: Sequence[str]) -> np.ndarray:
        """[S, columns], of static categories."""
        found = [self._lookups[name][self.panel.static[name].values] for name in columns]
        return np.array(found, int).reshape(len(columns), len(self.panel.y)).T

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

    def _lift(
        self, rows: np.ndarray, origins: np.ndarray, before: int, after: int, seen: np.ndarray
    ) -> np.ndarray | None:
        effects, calendar = self.schema.effects or {}, self._calendar
        if not effects and not calendar:
            return None
        planned = self.planned(rows, origins, before, after, seen)
        parts = parts_of(planned, effects)
        if calendar:
            parts += calendar.of_covariates(rows, planned)
        if parts and self.schema.since_set_6:
            y = cut(Column(self.panel.y), rows, origins, before, 0, seen)
            lift = sum(parts[1:], parts[0])
            parts = [lift * own_slopes(y, lift[:, :before])[:, None]]
        if calendar:
            places = grid_places(self.panel, rows, origins, before, after)
            parts.append(calendar.of_dates(rows, places))
        return sum(parts[1:], parts[0]) if parts else None

    def told(
        self, rows: np.ndarray, origins: np.ndarray, before: int, after: int, seen: np.ndarray
    ) -> Told:
        """By the schema's effects, and its shared calendar."""
        lift = self._lift(rows, origins, before, after, seen)
        static = {"level": Regressor(np.ones(len(rows), np.float32)), **self.static(rows)}
        kin = total_effect(static, self.schema.effects or {})
        return Told(
            None if lift is None else Lift(lift[:, :before], lift[:, before:]),
            np.zeros(len(rows), np.float32) if kin is None else kin,
        )
