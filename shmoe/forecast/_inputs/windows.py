"""Cuts batches from a panel, on demand. Inputs read nothing at or after a window's origin, except
the covariates that are known in advance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._inputs.calendar import CALENDAR_CODES, calendar_features
from shmoe.forecast._inputs.covariates import add_numeric
from shmoe.forecast._inputs.cutting import cut, grid_places
from shmoe.forecast._inputs.feature_sets import FEATURE_SETS, History
from shmoe.forecast._inputs.groups import Group, Groups, Places, split_known
from shmoe.forecast._inputs.schema import Schema
from shmoe.nn.config import Batch
from shmoe.nn.model import SwitchHurdle

SHORT_HISTORY_RATE = 0.02  # of training windows, cut short so that the model knows new series
Encode = Callable[[str, np.ndarray], np.ndarray]  # a column's codes to the network's


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))


class Windows:
    """A window is a series' row and an origin: the column of its first forecast period."""

    def __init__(self, panel: Panel, schema: Schema) -> None:
        self.panel, self.schema = panel, schema
        grid = panel.grid_ahead(schema.horizon)
        reals, codes = calendar_features(grid, schema.calendar)
        if schema.holidays:
            more = schema.holidays.features(panel.grid_ahead(schema.horizon + 1))
            reals, codes = np.hstack([reals, more[0]]), np.hstack([codes, more[1]])
        self._calendar = reals, codes
        self.features = FEATURE_SETS[schema.feature_set](schema, panel, grid)
        self.cycles = self.features.cycles
        self._lookup = schema.lookups(panel)

    @cached_property
    def _example(self) -> tuple[Batch, dict[str, Places]]:
        return self._cut_batch(np.array([0]), np.array([0]), None, 0.0)

    @property
    def places(self) -> dict[str, Places]:
        """Where each named input lies in a batch's past, future and static reals."""
        return self._example[1]

    def network(self, layers: SwitchHurdle) -> SwitchHurdle:
        """The network with these layers that, given one of these batches, is the forecast."""
        return self.features.complete(layers, self.places)

    def input_sizes(self) -> dict[str, Any]:
        """The fields of SwitchHurdleConfig that describe these batches."""
        schema, batch = self.schema, self._example[0]
        calendar = [CALENDAR_CODES[name] for name in schema.calendar if name in CALENDAR_CODES]
        calendar += schema.holidays.cardinalities if schema.holidays else []
        future, past, static = (
            [len(e.categories) + 1 for e in encodings.values() if e.categories is not None]
            for encodings in (schema.future, schema.past, schema.static)
        )
        return {
            "input_size": schema.context,
            "past_reals": batch.past_real.shape[-1],
            "past_cardinalities": (*calendar, *future, *past),
            "future_reals": batch.future_real.shape[-1],
            "future_cardinalities": (*calendar, *future),
            "static_reals": batch.static_real.shape[-1],
            "static_cardinalities": tuple(static),
        }

    def batch(
        self,
        rows: np.ndarray,
        origins: np.ndarray,
        rng: np.random.Generator | None = None,
        unknown_rate: float = 0.0,
    ) -> Batch:
        """With `rng`, a few windows lose their older history or have a category made unknown."""
        return self._cut_batch(rows, origins, rng, unknown_rate)[0]

    def _cut_batch(
        self,
        rows: np.ndarray,
        origins: np.ndarray,
        rng: np.random.Generator | None,
        unknown_rate: float,
    ) -> tuple[Batch, dict[str, Places]]:
        panel, schema, n = self.panel, self.schema, len(rows)
        reach, context, horizon = schema.reach, schema.context, schema.horizon
        seen = np.zeros(n, int)
        if rng is not None:
            short = rng.random(n) < SHORT_HISTORY_RATE
            seen = short * (origins - (context ** rng.random(n)).astype(int)).clip(0)
        shapes = (n, context), (n, horizon), (n,)
        groups = Groups(*(Group(*shape, lacks=self.features.lacks) for shape in shapes))

        positions = grid_places(panel, rows, origins, context, horizon)
        y, known = split_known(cut(Column(panel.y), rows, origins, reach, horizon, seen))
        history = History(y[:, :reach], known[:, :reach], positions, rows, origins, seen)
        last, scale = self.features.add_history(history, groups)
        self._add_calendar(positions, groups)

        def encode(name: str, values: np.ndarray) -> np.ndarray:
            codes = self._lookup[name][values]
            if rng is None:
                return codes
            return np.where(rng.random(codes.shape) < unknown_rate, 0, codes)

        self._add_temporal(rows, origins, seen, encode, groups)
        self._add_static(rows, encode, groups.static)
        visible = self.features.tokens(groups, known[:, :reach])
        batch = Batch(
            *groups.past.tensors(),
            _tensor(visible),
            *groups.future.tensors(),
            *groups.static.tensors(),
            last=_tensor(last),
            scale=_tensor(scale),
            target=_tensor(y[:, reach:]),
            target_mask=_tensor(known[:, reach:]),
        )
        return batch, groups.places()

    def _add_calendar(self, positions: np.ndarray, groups: Groups) -> None:
        (reals, codes), context = self._calendar, self.schema.context
        groups.future.add("calendar", *reals.T[:, positions[:, context:]])
        for code in codes.T[:, positions]:
            groups.past.codes.append(code[:, :context])
            groups.future.codes.append(code[:, context:])

    def _add_temporal(
        self,
        rows: np.ndarray,
        origins: np.ndarray,
        seen: np.ndarray,
        encode: Encode,
        groups: Groups,
    ) -> None:
        schema, context = self.schema, self.schema.context
        for role, ahead in (("future", schema.horizon), ("past", 0)):
            for name, encoding in getattr(schema, role).items():
                column: Column = getattr(self.panel, role)[name]
                if encoding.categories is None:
                    values = cut(column, rows, origins, schema.memory, ahead, seen)
                    add_numeric(schema, encoding, values, groups, f"covariate {name}")
                    continue
                code = encode(name, cut(column, rows, origins, context, ahead, seen))
                groups.past.codes.append(code[:, :context])
                if role == "future":
                    groups.future.codes.append(code[:, context:])

    def _add_static(self, rows: np.ndarray, encode: Encode, static: Group) -> None:
        for name, encoding in self.schema.static.items():
            values = self.panel.static[name].values[rows]
            if encoding.categories is None:
                standard = np.arcsinh(encoding.transform(values) / encoding.spread)
                static.add(f"covariate {name}", np.nan_to_num(standard), np.isnan(values))
            else:
                static.codes.append(encode(name, values))
