"""Cuts windows out of a panel's arrays."""

from __future__ import annotations

import numpy as np

from shmoe.forecast._data.panel import Column, Panel


def cut(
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


def grid_places(
    panel: Panel, rows: np.ndarray, origins: np.ndarray, before: int, after: int
) -> np.ndarray:
    """Where the same windows' periods lie in the grid. Those before its start take the first."""
    starts = origins + panel.stop[rows] - panel.periods
    return np.add.outer(starts, range(-before, after)).clip(0)
