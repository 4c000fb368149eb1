"""Cuts batches from a panel, on demand. Inputs read nothing at or after a window's origin, except
the covariates that are known in advance."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._model.calendar import CALENDAR_CODES, calendar_features
from shmoe.forecast._model.covariates import add_numeric
from shmoe.forecast._model.frozen.anchors import add_anchors
from shmoe.forecast._model.frozen.cycles import Cycle
from shmoe.forecast._model.frozen.sales import add_sales, tempered
from shmoe.forecast._model.groups import Group, Groups, last_known, split_known
from shmoe.forecast._model.schema import ROLES, Schema
from shmoe.nn.config import Batch

SHORT_HISTORY_RATE = 0.02  # of training windows, cut short so that the model knows new series


def _cut(
    column: Column, rows: np.ndarray, origins: np.ndarray, before: int, after: int, seen: np.ndarray
) -> np.ndarray:
    """values[row, origin - before : origin + after], blank outside the array and before `seen`."""
    values = column.values
    out = np.full((len(rows), before + after), column.blank, values.dtype)
    first = np.maximum(origins - before, seen)
    end = np.maximum(first, np.minimum(origins + after, values.shape[1]))
    spans = np.stack([rows, first, end, origins - before], axis=1).tolist()
    for i, (row, a, b, shift) in enumerate(spans):  # slices beat fancy indexing severalfold
        out[i, a - shift : b - shift] = values[row, a:b]
    return out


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
        self.cycles = [Cycle(name, grid, schema) for name in schema.cycles]
        self._lookup = {
            name: encoding.lookup(getattr(panel, role)[name])
            for role in ROLES
            for name, encoding in getattr(schema, role).items()
            if encoding.categories is not None
        }

    def input_sizes(self) -> dict[str, Any]:
        """The fields of SwitchHurdleConfig that describe these batches."""
        schema, batch = self.schema, self.batch(np.array([0]), np.array([0]))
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
        panel, schema, n = self.panel, self.schema, len(rows)
        memory, context, horizon = schema.memory, schema.context, schema.horizon
        seen = np.zeros(n, int)
        if rng is not None:
            short = rng.random(n) < SHORT_HISTORY_RATE
            seen = short * (origins - (context ** rng.random(n)).astype(int)).clip(0)
        past, future, static = groups = Groups(Group(n, context), Group(n, horizon), Group(n))

        reach, starts = schema.reach, origins + panel.stop[rows] - panel.periods
        position = np.add.outer(starts, range(-context, horizon)).clip(0)
        y, known = split_known(_cut(Column(panel.y), rows, origins, reach, horizon, seen))
        last, scale = self._add_history(y[:, :reach], known[:, :reach], position, groups)

        reals, codes = self._calendar
        future.reals += list(reals.T[:, position[:, context:]])
        for code in codes.T[:, position]:
            past.codes.append(code[:, :context])
            future.codes.append(code[:, context:])

        def hidden(name: str, values: np.ndarray) -> np.ndarray:
            codes = self._lookup[name][values]
            if rng is None:
                return codes
            return np.where(rng.random(codes.shape) < unknown_rate, 0, codes)

        for role, ahead in (("future", horizon), ("past", 0)):
            for name, encoding in getattr(schema, role).items():
                column: Column = getattr(panel, role)[name]
                if encoding.categories is None:
                    values = _cut(column, rows, origins, memory, ahead, seen)
                    add_numeric(schema, encoding, values, groups)
                else:
                    code = hidden(name, _cut(column, rows, origins, context, ahead, seen))
                    past.codes.append(code[:, :context])
                    future.codes += [code[:, context:]] * (role == "future")
        for name, encoding in schema.static.items():
            values = panel.static[name].values[rows]
            if encoding.categories is None:
                standard = np.arcsinh(encoding.transform(values) / encoding.spread)
                static.reals += [np.nan_to_num(standard), np.isnan(values)]
            else:
                static.codes.append(hidden(name, values))

        def tensor(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(np.ascontiguousarray(array))

        return Batch(
            *past.tensors(),
            tensor(known[:, reach - context : reach]),
            *future.tensors(),
            *static.tensors(),
            last=tensor(last),
            scale=tensor(scale),
            target=tensor(y[:, reach:]),
            target_mask=tensor(known[:, reach:]),
        )

    def _add_history(
        self, y: np.ndarray, known: np.ndarray, positions: np.ndarray, groups: Groups
    ) -> tuple[np.ndarray, np.ndarray]:
        """Adds the features of y [B, reach], and gives the last sales and the scale."""
        schema, recent = self.schema, slice(-self.schema.memory, None)
        if schema.anchored:
            y = tempered(y)
            echoes = [cycle.echo(y, known, positions) for cycle in self.cycles]
            add_anchors(schema, y, known, echoes, groups)
        y, known = y[:, recent], known[:, recent]
        return last_known(y, known), add_sales(schema, y, known, groups)
