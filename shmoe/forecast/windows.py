"""Cuts batches from a panel, on demand. Inputs read nothing at or after a window's origin, except
the covariates that are known in advance."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from shmoe.forecast.frequency import CALENDAR_CODES, calendar_features
from shmoe.forecast.panel import Column, Panel
from shmoe.forecast.schema import ROLES, Encoding, Schema
from shmoe.nn.config import Batch

SMOOTHING = np.float32(0.1)  # added to mean sales before they are divided or logged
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


def _split_known(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 for NaN, and where they were known."""
    unknown = np.isnan(values)
    np.copyto(values, 0, where=unknown)
    return values, ~unknown


def _mean(filled: np.ndarray, known: np.ndarray, default: Any, axis: int = 1) -> np.ndarray:
    count = known.sum(axis, dtype=np.int16).astype(np.float32)
    return np.where(count > 0, filled.sum(axis) / np.maximum(count, 1), default)


def _last(filled: np.ndarray, known: np.ndarray) -> np.ndarray:
    return filled[np.arange(len(filled)), -1 - known[:, ::-1].argmax(1)]


def _log_ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.log((a + SMOOTHING) / (b + SMOOTHING))


class _Group:
    """The real features and codes of the past, the future or the whole series."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self.reals: list[np.ndarray] = []
        self.codes: list[np.ndarray] = []

    def tensors(self) -> tuple[torch.Tensor, torch.Tensor]:
        reals = np.empty((len(self.reals), *self.shape), np.float32)
        codes = np.empty((len(self.codes), *self.shape), np.int64)
        for stacked, features in ((reals, self.reals), (codes, self.codes)):
            for i, feature in enumerate(features):
                stacked[i] = feature
        real, code = (torch.from_numpy(array).movedim(0, -1) for array in (reals, codes))
        return real.contiguous(), code


class Windows:
    """A window is a series' row and an origin: the column of its first forecast period."""

    def __init__(self, panel: Panel, schema: Schema) -> None:
        self.panel, self.schema = panel, schema
        self._calendar = calendar_features(panel.grid_ahead(schema.horizon), schema.calendar)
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
        past, future, static = _Group(n, context), _Group(n, schema.horizon), _Group(n)

        y, known = _split_known(_cut(Column(panel.y), rows, origins, memory, horizon, seen))
        scale = self._add_sales(y[:, :memory], known[:, :memory], past, future, static)

        position = np.add.outer(
            origins + panel.stop[rows] - panel.periods, range(-context, horizon)
        )
        position = position.clip(0)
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
                    self._add_numeric(encoding, values, past, future, static)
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
            tensor(known[:, memory - context : memory]),
            *future.tensors(),
            *static.tensors(),
            last=tensor(_last(y[:, :memory], known[:, :memory])),
            scale=tensor(scale),
            target=tensor(y[:, memory:]),
            target_mask=tensor(known[:, memory:]),
        )

    def _add_sales(
        self, y: np.ndarray, known: np.ndarray, past: _Group, future: _Group, static: _Group
    ) -> np.ndarray:
        """Adds the features of the history y [B, memory], and returns the scale."""
        schema, sold = self.schema, y > 0
        context, season = schema.context, schema.frequency.season
        long_level = _mean(y, known, np.float32(schema.typical_sales))
        level = _mean(y[:, -context:], known[:, -context:], long_level)
        scale, recent = level + SMOOTHING, y[:, -context:]
        past.reals += [np.log1p(recent) / 2, np.log1p(recent / scale[:, None]), recent > 0]

        static.reals += [np.log(scale) / 2, known[:, -context:].mean(1)]
        for span in (max(1, context // 8), max(1, context // 4), max(1, context // 2), 2 * context):
            static.reals.append(_log_ratio(_mean(y[:, -span:], known[:, -span:], level), level))
        since_sale = (known & ~np.logical_or.accumulate(sold[:, ::-1], 1)[:, ::-1]).sum(1)
        static.reals += [
            _log_ratio(long_level, level),
            _log_ratio(_mean(y, sold, level), level) / 2,
            _mean(sold[:, -context:], known[:, -context:], 0),
            _mean(sold, known, 0),
            np.log1p(since_sale) / 3,
        ]

        # How the same phase of the season compares with the rest, lately and over all the memory.
        for cycles in (context // season, schema.memory // season):
            if cycles and season > 1:
                sums, counts = (
                    a[:, -cycles * season :].reshape(-1, cycles, season) for a in (y, known)
                )
                overall = _mean(sums.sum(1), counts.sum(1), level)[:, None]
                profile = _log_ratio(_mean(sums, counts, overall), overall)
                future.reals.append(2 * profile[:, np.arange(schema.horizon) % season])
        return scale

    def _add_numeric(
        self, encoding: Encoding, values: np.ndarray, past: _Group, future: _Group, static: _Group
    ) -> None:
        """A covariate enters as its level, and as its change against the series' own history."""
        memory, context = self.schema.memory, self.schema.context
        values, known = _split_known(encoding.transform(values))
        history = values[:, :memory], known[:, :memory]
        long_mean = _mean(*history, 0)
        mean, latest = (
            _mean(values[:, memory - span : memory], known[:, memory - span : memory], long_mean)
            for span in (context, max(1, context // 8))
        )

        def change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.arcsinh((a - b) / np.float32(encoding.spread_within))

        level = np.arcsinh(mean / np.float32(encoding.spread))
        static.reals += [level, change(mean, long_mean), change(latest, mean)]
        seen, ahead = slice(memory - context, memory), slice(memory, None)
        past.reals += [change(values[:, seen], mean[:, None]) * known[:, seen], ~known[:, seen]]
        if values.shape[1] > memory:
            usable = known[:, ahead] & history[1].any(1, keepdims=True)
            future.reals += [
                np.arcsinh(values[:, ahead] / np.float32(encoding.spread)),
                change(values[:, ahead], mean[:, None]) * usable,
                change(values[:, ahead], _last(*history)[:, None]) * usable,
                ~known[:, ahead],
            ]
