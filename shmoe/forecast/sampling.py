"""Draws training windows, favouring recent ones and series that sell more."""

from __future__ import annotations

import numpy as np

from shmoe.forecast.metrics import known_mean
from shmoe.forecast.panel import Panel
from shmoe.forecast.schema import Schema
from shmoe.forecast.settings import Settings


class Sampler:
    """Weighs blocks of origins. A block's weight depends on the sales before it and not on those it
    is to predict, which would bias the forecasts upwards."""

    def __init__(self, panel: Panel, schema: Schema, settings: Settings) -> None:
        y, periods = panel.y, panel.periods
        self._block = block = max(1, min(schema.horizon, periods // 12), periods // 200)
        # The first periods have too little history behind them, unless nothing later is known.
        first = min(schema.context, periods) // 4
        first = 0 if np.isnan(y[:, first:]).all() else first
        self._starts, self._periods = np.arange(first, periods, block), periods

        weights = np.empty((len(y), len(self._starts)), np.float32)
        value = 1 if panel.unit_value is None else panel.unit_value
        volume = np.empty_like(weights)
        for i, start in enumerate(self._starts):
            before = y[:, max(0, start - 2 * schema.context) : start]
            volume[:, i] = (
                np.nan_to_num(known_mean(before, axis=1), nan=schema.typical_sales) * value
            )
            weights[:, i] = (~np.isnan(y[:, start : start + block])).sum(1)
        # The cap keeps a few giants from taking every batch.
        typical = float(np.median(volume[weights > 0])) + 0.05
        weights *= (np.minimum(volume / typical, 100) + 0.2) ** settings.volume_power
        weights *= np.exp(settings.recency * (self._starts / periods - 1))
        self._cumulative = np.cumsum(weights, dtype=np.float64)

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows and origins."""
        cell = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1], side="right")
        rows, block = np.divmod(cell, len(self._starts))
        start = self._starts[block]
        return rows, rng.integers(start, np.minimum(start + self._block, self._periods))
