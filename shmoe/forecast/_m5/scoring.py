"""WRMSSE and WSPL, the M5 competition's measures. docs/m5.md defines them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._m5.data import HORIZON, M5Data
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._scoring.backtest import distribution_scores
from shmoe.forecast.metrics import mean_pinball, naive_scale

QUANTILES = (0.005, 0.025, 0.165, 0.25, 0.5, 0.75, 0.835, 0.975, 0.995)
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


def grouping(series: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, pd.DataFrame]:
    """Each series' group, and the groups' keys, which are sorted."""
    group = pd.factorize(_labels(series, keys), sort=True)[0]
    return group, series[keys].iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True)


def _levels(
    data: M5Data, cutoff: int, power: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each level's groups, weights and scales. A series with no scale has no weight."""
    days = data.days_through(cutoff)
    recent = slice(days - HORIZON, days)
    dollars = np.nansum(data.sales[:, recent] * data.prices[:, recent], axis=1, dtype=np.float64)
    # Scales move slowly, so those of d_1913 stand in for history that the files lack.
    day = 1913 if data.first_day > 1 and cutoff < 1913 else cutoff
    table, prefix = (data.official_scales, "") if power == 2 else (data.absolute_scales, "abs_")
    for level, keys in enumerate(LEVELS.values(), start=1):
        group, labels = grouping(data.series, keys)
        weight = _official(data, data.official_scales, level, labels, f"weight_d{cutoff}")
        if weight is None:
            weight = np.bincount(group, dollars)
        scale = _official(data, table, level, labels, f"{prefix}scale_d{day}")
        if scale is None:
            scale = naive_scale(_sum_by(group, data.sales[:, :days]), power)
        yield group, weight / weight.sum() * (scale > 0), np.where(scale > 0, scale, 1)


def wrmsse_by_level(data: M5Data, cutoff: int, forecast: np.ndarray) -> pd.Series[float]:
    """The weighted RMSSE of each level for a forecast [S, 28]. WRMSSE is their mean."""
    error = forecast.astype(np.float64) - _actuals(data, cutoff)
    found = (
        weight @ np.sqrt(np.square(_sum_by(group, error)).mean(axis=1) / scale)
        for group, weight, scale in _levels(data, cutoff, power=2)
    )
    return pd.Series(found, list(LEVELS))


def wspl_by_level(data: M5Data, cutoff: int, quantiles: list[np.ndarray]) -> pd.Series[float]:
    """The weighted scaled pinball loss of each level's [groups, 28, 9]. WSPL is their mean."""
    actual, found = _actuals(data, cutoff), []
    for (group, weight, scale), own in zip(_levels(data, cutoff, power=1), quantiles, strict=True):
        loss = mean_pinball(_sum_by(group, actual), np.moveaxis(own, 2, 0), QUANTILES)
        found.append(weight @ (loss.mean(axis=1) / scale))
    return pd.Series(found, list(LEVELS))


def wrmsse(data: M5Data, cutoff: int, forecast: np.ndarray) -> float:
    return float(wrmsse_by_level(data, cutoff, forecast).mean())


def scores(data: M5Data, cutoff: int, forecast: Counts) -> dict[str, float]:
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
    data: M5Data, table: pd.DataFrame | None, level: int, labels: pd.DataFrame, column: str
) -> np.ndarray | None:
    """A column of a table of scales in the order of `labels`, if it is of these very series."""
    if table is None or column not in table:
        return None
    if (table["level"] == len(LEVELS)).sum() != len(data.series):
        return None
    rows, keys = table[table["level"] == level], list(labels)
    values = rows[column].set_axis(_labels(rows, keys)).reindex(_labels(labels, keys))
    return None if values.isna().any() else values.to_numpy(np.float64)
