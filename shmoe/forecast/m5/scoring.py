"""WRMSSE, the M5 competition's measure. docs/m5.md defines it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast.backtest import distribution_scores
from shmoe.forecast.m5.data import HORIZON, M5Data
from shmoe.forecast.metrics import naive_scale
from shmoe.nn.distribution import HurdleNegativeBinomial

LEVELS: dict[str, list[str]] = {
    "total": [],
    "state": ["state_id"],
    "store": ["store_id"],
    "category": ["cat_id"],
    "department": ["dept_id"],
    "state x category": ["state_id", "cat_id"],
    "state x department": ["state_id", "dept_id"],
    "store x category": ["store_id", "cat_id"],
    "store x department": ["store_id", "dept_id"],
    "item": ["item_id"],
    "item x state": ["item_id", "state_id"],
    "item x store": ["item_id", "store_id"],
}


def wrmsse_by_level(data: M5Data, cutoff: int, forecast: np.ndarray) -> pd.Series[float]:
    """The weighted RMSSE of each level for a forecast [S, 28]. WRMSSE is their mean."""
    days = data.days_through(cutoff)
    recent = slice(days - HORIZON, days)
    dollars = np.nansum(data.sales[:, recent] * data.prices[:, recent], axis=1, dtype=np.float64)
    error = forecast.astype(np.float64) - _actuals(data, cutoff)

    scores = {}
    for level, (name, keys) in enumerate(LEVELS.items(), start=1):
        group, labels = pd.factorize(_labels(data.series, keys))
        weight = _official(data, level, keys, labels, f"weight_d{cutoff}")
        if weight is None:
            weight = np.bincount(group, dollars)
        # Scales move slowly, so those of d_1913 stand in for history that the files lack.
        stand_in = data.first_day > 1 and cutoff < 1913
        scale = _official(data, level, keys, labels, f"scale_d{1913 if stand_in else cutoff}")
        if scale is None:
            scale = naive_scale(_sum_by(group, data.sales[:, :days]), power=2)
        mse = np.square(_sum_by(group, error)).mean(axis=1)
        scored = (weight > 0) & (scale > 0)
        scores[name] = float(weight[scored] @ np.sqrt(mse[scored] / scale[scored]) / weight.sum())
    return pd.Series(scores)


def wrmsse(data: M5Data, cutoff: int, forecast: np.ndarray) -> float:
    return float(wrmsse_by_level(data, cutoff, forecast).mean())


def scores(data: M5Data, cutoff: int, forecast: HurdleNegativeBinomial) -> dict[str, float]:
    """WRMSSE, and the unweighted measures of the item-store series."""
    history = data.sales[:, : data.days_through(cutoff)]
    others = distribution_scores(_actuals(data, cutoff), forecast, history)
    return {"WRMSSE": wrmsse(data, cutoff, forecast.mean.numpy()), **others}


def _actuals(data: M5Data, cutoff: int) -> np.ndarray:
    actuals = data.actuals(cutoff)
    if actuals is None:
        raise InputError(f"the sales end at d_{data.last_day}, too early to score d_{cutoff}")
    return actuals


def _labels(table: pd.DataFrame, keys: list[str]) -> pd.Series[str]:
    labels = pd.Series("", index=table.index)
    for key in keys:
        labels = labels + "/" + table[key].astype(str)
    return labels


def _sum_by(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(group).sum().to_numpy(np.float64)


def _official(
    data: M5Data, level: int, keys: list[str], labels: pd.Index, column: str
) -> np.ndarray | None:
    """A column of wrmsse_scales.csv in the order of `labels`, if it describes these very series."""
    table = data.official_scales
    if table is None or column not in table:
        return None
    if (table["level"] == len(LEVELS)).sum() != len(data.series):
        return None
    rows = table[table["level"] == level]
    values = rows[column].set_axis(_labels(rows, keys)).reindex(labels).to_numpy(np.float64)
    return None if np.isnan(values).any() else values
