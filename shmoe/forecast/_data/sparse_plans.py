"""A plan that lists only its promotions. Every other period is as usual."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Column, Panel

USUAL_SPANS = 2  # of `Frequency.recent`, that show a series' usual price


def _usual_number(values: np.ndarray, panel: Panel) -> np.ndarray | None:
    seen = values[~np.isnan(panel.y)]
    if np.isnan(seen).mean() > 0.5:
        return np.full(len(values), np.nan, np.float32)
    if (seen == 0).mean() > 0.5 or np.isin(seen[~np.isnan(seen)], (0, 1)).all():
        return np.zeros(len(values), np.float32)
    recent = values[:, -USUAL_SPANS * panel.frequency.recent :]
    own = pd.DataFrame(recent).quantile(0.5, axis=1, interpolation="higher").to_numpy(np.float32)
    return own if (recent == own[:, None]).sum() > np.isfinite(recent).sum() / 2 else None


def usual(column: Column, panel: Panel) -> np.ndarray | None:
    """[S]: what a covariate is in most periods. That is 0 for a flag, and for a price each series'
    own of late. None if it keeps changing, as a temperature does."""
    values = column.values[:, : panel.periods]
    if column.categories is None:
        return _usual_number(values, panel)
    counts = np.bincount(values[~np.isnan(panel.y)] + 1, minlength=1)
    return np.full(len(values), counts.argmax() - 1) if 2 * counts.max() > counts.sum() else None


def completed(
    panel: Panel, ahead: dict[str, Column], is_ordinary: np.ndarray
) -> dict[str, Column] | None:
    """The covariates [S, h], with the usual value where they are empty. None if a listed,
    open period (`is_ordinary`) has only usual ones, since such a plan was meant to be whole."""
    result = {}
    for name, (values, categories) in ahead.items():
        if (own := usual(panel.future[name], panel)) is None:
            return None
        is_empty = np.isnan(values) if categories is None else values < 0
        is_ordinary = is_ordinary & (is_empty | (values == own[:, None]))
        result[name] = Column(np.where(is_empty, own[:, None], values), categories)
    return None if is_ordinary.any() else result
