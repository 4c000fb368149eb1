"""The stock list: from paths and a policy to what each item needs, and what to order."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells, habits, labels, units
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._paths import sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._reading import describing
from shmoe.forecast.settings import Settings


def in_lots(draws: np.ndarray, lot: np.ndarray) -> np.ndarray:
    """Draws [n, paths] of a smooth distribution, as the nearest whole number of lots, or one."""
    return np.asarray(lot[:, None] * np.maximum(np.floor(draws / lot[:, None] + 0.5), draws > 0))


def in_packs(need: np.ndarray, pack: np.ndarray) -> np.ndarray:
    """The least whole number of them that meets it."""
    return np.asarray((pack * np.ceil(need / pack - 1e-9).clip(0)).round(units.PLACES))


def lots_of(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Each item's unit, and what all its sales are multiples of."""
    y, unit = paths.panel.y, paths.forecast.unit
    if unit is None:
        return np.ones(len(y)), units.lots(y)
    return unit, unit * units.lots(units.counts(y, unit))


def _filling(ordered: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The least stock that serves that share of all the draws' demand. What a stock serves is
    linear in it between two draws."""
    count, rows = ordered.shape[1], np.arange(len(ordered))
    below = ordered.cumsum(1) - ordered
    wanted = rate * ordered.sum(1)
    served = below + ordered * np.arange(count, 0, -1)
    first = (served >= wanted[:, None]).argmax(1)
    return np.asarray((wanted - below[rows, first]) / (count - first))


def level_of(
    draws: np.ndarray, target: np.ndarray, is_fill_rate: np.ndarray, lot: np.ndarray
) -> np.ndarray:
    """The stock [n] that meets each item's target on its draws [n, paths]."""
    ordered = np.sort(in_lots(draws, lot), axis=1)
    level = ordered[np.arange(len(draws)), sums.ranks_of(target, draws.shape[1])]
    level[is_fill_rate] = _filling(ordered[is_fill_rate], target[is_fill_rate])
    return in_packs(level, lot)


def setter(paths: Paths, policy: Policy, lot: np.ndarray) -> sums.Reduce:
    """From items' rows and their covers' draws to their stock."""
    aims = policy.aims(paths.dependence)

    def reduce(rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return level_of(draws[:, 0], aims[rows], policy.is_fill_rate[rows], lot[rows])

    return reduce


def _notes(panel: Panel, unit: np.ndarray, lot: np.ndarray) -> list[str]:
    found = habits.of(panel)
    notes: list[list[str]] = [[] for _ in panel.ids]
    for row in np.flatnonzero(found.is_new):
        age = found.age[row]
        notes[row].append(f"new: first sold {age:,} periods ago" if age else "new: no sales yet")
    for row in np.flatnonzero(found.idle):
        notes[row].append(f"idle: no sale for {found.idle[row]:,} periods")
    for row in np.flatnonzero(lot > unit):
        notes[row].append(f"sells in lots of {lot[row]:,.10g}")
    for row, place, sale in zip(*panel.mistyped or ((), (), ()), strict=True):
        notes[row].append(f"suspect sale of {sale:,.8g} on {cells.show(panel.grid[place])}")
    return ["; ".join(own) for own in notes]


def _whole_if_so(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (values == values.round()).all() else values


def orders(paths: Paths, policy: Policy, settings: Settings) -> pd.DataFrame:
    panel, (unit, lot) = paths.panel, lots_of(paths)
    if (tail := 1 - policy.target.max()) * paths.n_paths < 0.999:
        warnings.warn(sums.too_few(paths.n_paths, tail), stacklevel=3)
    total = sums.Total(np.arange(len(panel.ids)), policy.cover)
    level = sums.reduce_totals(paths, [(total, setter(paths, policy, lot))], None, policy)[0]
    expected = total.add(paths.forecast.mean.numpy()).ravel()
    order = in_packs(level - policy.on_hand, np.where(np.isnan(policy.pack), unit, policy.pack))

    columns = {settings.id_col: pd.Series(panel.ids, dtype=panel.ids.dtype)}
    if name := describing.description(
        table := labels.of(panel).drop(columns=settings.id_col, errors="ignore")
    ):
        columns["description"] = table[name].astype(object)
    numbers = {
        "lead_time": _whole_if_so(policy.lead_time),
        "expected_demand": expected,
        "safety_stock": level - expected,
        "order_up_to": paths.forecast.typed(level),
        "on_hand": _whole_if_so(policy.on_hand),
        "order": paths.forecast.typed(order),
    }
    return pd.DataFrame({**columns, **numbers, "note": _notes(panel, unit, lot)})
