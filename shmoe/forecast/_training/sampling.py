"""Draws training windows, favouring recent ones, and holds some sales out of them."""

from __future__ import annotations

import math

import numpy as np

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.schema import Schema

GOLDEN = (5**0.5 - 1) / 2
LEAST_ONE_IN, SALES_ENOUGH = 8, 2000  # it holds out one block in so many, or so many sales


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
        if (weight := panel.weight) is not None:
            weights *= weight[:, None] if weight.ndim == 1 else weight[:, self._starts]
        self._rows = schema.row_order(panel)
        self._cumulative = np.cumsum(weights[self._rows])

    def draw(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows and origins."""
        cell = np.searchsorted(self._cumulative, rng.random(n) * self._cumulative[-1], side="right")
        rows, block = np.divmod(cell, len(self._starts))
        start = self._starts[block]
        return self._rows[rows], rng.integers(start, np.minimum(start + self._block, self._periods))

    def draw_evenly(self, first: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        """The same distribution, from the golden ratio's sequence. A short run then sees each sale
        about equally often, and in one order whatever the seed."""
        at = GOLDEN * np.arange(first + 1, first + n + 1) % 1 * self._cumulative[-1]
        cell = np.searchsorted(self._cumulative, at, side="right")
        below = np.where(cell > 0, self._cumulative[cell - 1], 0)
        rows, block = np.divmod(cell, len(self._starts))
        start = self._starts[block]
        width = np.minimum(self._block, self._periods - start)
        within = width * (at - below) / (self._cumulative[cell] - below)
        return self._rows[rows], start + within.astype(int)


class HeldOut:
    """Scattered blocks of sales that a long run on little data reads, but is never asked for. They
    show when the network starts to learn its data by heart."""

    def __init__(self, panel: Panel, schema: Schema, seed: int) -> None:
        self._horizon = schema.horizon
        self._block = max(1, min(schema.horizon, panel.periods // 16))
        blocks = (len(panel.y), -(-(panel.periods + schema.horizon) // self._block))
        rng = np.random.default_rng([seed, 2**32])
        one_in = max(LEAST_ONE_IN, int(np.count_nonzero(panel.y > 0)) // SALES_ENOUGH)
        self._held = rng.permutation(math.prod(blocks)).reshape(blocks) % one_in == 0

        starts = np.arange(blocks[1]) * self._block
        known = np.zeros(blocks, bool)
        inside = starts < panel.periods
        known[:, inside] = np.logical_or.reduceat(~np.isnan(panel.y), starts[inside], axis=1)
        rows, block = np.nonzero(self._held & known & (starts >= schema.context // 4))
        order = rng.permutation(len(rows))
        self.rows, self.origins = rows[order], starts[block[order]]  # a window for each block

    def mask(self, rows: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Which of the windows' targets are held out."""
        return self._held[rows[:, None], np.add.outer(origins, range(self._horizon)) // self._block]
