"""Decimal quantities as counts. A panel keeps them as they were given, and the model counts each
series in a unit of its own, such as 0.01 kg."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shmoe.forecast._data.cells import FAULTS
from shmoe.forecast._data.panel import MAX_SALES, Panel

PLACES = 6  # of the finest unit
LEAST_COUNT = 20  # of a usual sale, so that rounding moves it by 2.5% at most
FEW_SALES = 2  # may be whole by chance
UNLIKELY = 0.01  # the chance of what was seen, if the series had no such habit


def lots(counts: np.ndarray) -> np.ndarray:
    """[S]: what all of a series' sales are multiples of, if that is unlikely to be chance."""
    sales, parts = (counts > 0).sum(1), np.array_split(counts, 64)
    whole = (np.nan_to_num(rows).astype(np.int64) for rows in parts)
    lot = np.concatenate([np.gcd.reduce(rows, axis=1) for rows in whole]).clip(1)
    is_lot = (sales > FEW_SALES) & ((sales - 1) * np.log(lot) > -np.log(UNLIKELY))
    return np.where(is_lot, lot, 1)


def counts(y: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Sales [S, P] in their series' units [S]. The least sale is one."""
    return np.asarray(np.rint(y / unit[:, None]).clip(y > 0, MAX_SALES), np.float32)


def _own(y: np.ndarray) -> np.ndarray:
    """Of series that have sold: a power of ten, or the lot in which they sell."""
    usual = np.nanmedian(np.where(y > 0, y, np.nan), axis=1).astype(np.float64)
    unit = 10 ** np.floor(np.log10(usual / LEAST_COUNT)).clip(-PLACES, 0)
    return np.asarray((unit * lots(counts(y, unit))).round(PLACES))


def _is_decimal(y: np.ndarray) -> np.ndarray:
    return np.concatenate([FAULTS["fractional"](rows).any(1) for rows in np.array_split(y, 64)])


def has_decimals(y: np.ndarray) -> bool:
    return bool(_is_decimal(y).any())


def as_written(y: np.ndarray) -> np.ndarray:
    """Without float32's error, so that a sale of 0.3 equals a forecast of 0.3."""
    return y.astype(np.float64).round(PLACES) if has_decimals(y) else y


class Counted(NamedTuple):
    panel: Panel  # with counts for its sales
    unit: np.ndarray | None = None  # [S]; None if the sales were counts already
    usual: float = 1.0  # among the series


def counted(panel: Panel, usual: float | None = None) -> Counted:
    """A series that has not sold is forecast by its peers' counts, so takes their `usual` unit."""
    y, unit = panel.y, np.ones(len(panel.y))
    if (is_decimal := _is_decimal(y)).any():
        unit[is_decimal] = _own(y[is_decimal])
    elif usual in (None, 1):
        return Counted(panel)
    sales = (y > 0).sum(1)
    if usual is None:
        usual = float(10 ** np.log10(unit[sales > 0]).mean().round())
    if usual != 1 and (is_young := (sales > 0) & (sales <= FEW_SALES)).any():
        unit[is_young] = _own(y[is_young])
    unit[sales == 0] = usual
    return Counted(replace(panel, y=counts(y, unit)), unit, usual)
