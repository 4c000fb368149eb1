"""Draws training windows, favouring recent ones."""

from __future__ import annotations

import numpy as np

from shmoe.forecast.panel import Panel
from shmoe.forecast.schema import Schema


class Sampler:
    """Weighs blocks of origins by their known targets, their age and their series' weight."""

    def __init__(self, panel: Panel, schema: Schema, recency: float) -> None:
        y, periods = panel.y, panel.periods
        self._block = block = max(1, min(schema.horizon, periods // 12), periods // 200)
        # The first periods have too little history behind them, unless nothing later is known.
        first = min(schema.context, periods) // 4
        first = 0 if np.isnan(y[:, first:]).all() else first
        self._starts, self._periods = np.arange(first, periods, block), periods

        known = [(~np.isnan(y[:, start : start + block])).sum(1) for start in self._starts]
        weights = np.stack(known, axis=1) * np.exp(recency * (self._starts / periods - 1))
        if panel.weight is not None:
            weights *= panel.weight[:, None]
        self._cumulative = np.cumsum(weights)

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows and origins."""
        cell = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1], side="right")
        rows, block = np.divmod(cell, len(self._starts))
        start = self._starts[block]
        return rows, rng.integers(start, np.minimum(start + self._block, self._periods))
