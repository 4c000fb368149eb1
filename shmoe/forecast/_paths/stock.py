"""The stock list: what each item needs, what to order, and what a buyer checks that against."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells, habits, labels, suspects, units
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._model.simple import year_of
from shmoe.forecast._paths import ordering, play, sums
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.ordering import Decision, Sizes
from shmoe.forecast._paths.policy import Policy
from shmoe.forecast._paths.position import Position
from shmoe.forecast._paths.request import ByItem, Rule
from shmoe.forecast._reading import describing
from shmoe.forecast.settings import Settings

PRICE = Rule("price", "price", "a number from 0 up", lambda v: v >= 0, may_lack=True)


def _numeric(panel: Panel) -> dict[str, Column]:
    return {k: c for k, c in (panel.future | panel.past).items() if c.categories is None}


def price_column(df: pd.DataFrame | None, panel: Panel, terms: Iterable[object]) -> str | None:
    """One that is named like a price, and is none of the other `terms`, as a holding cost is."""
    taken, tables = {c for c in terms if isinstance(c, str)}, (df, labels.of(panel))
    names = [name for t in tables if t is not None for name in t.select_dtypes("number")]
    return describing.price(name for name in (*names, *_numeric(panel)) if name not in taken)


def prices(price: ByItem, df: pd.DataFrame | None, panel: Panel, id_col: str) -> np.ndarray | None:
    """[S]. A column that changes over time gives its median, and a refund counts as 0."""
    temporal, static = _numeric(panel), labels.of(panel).select_dtypes("number")
    if isinstance(price, str):
        if price in temporal:
            price = pd.DataFrame(temporal[price].values, panel.ids).median(axis=1).clip(lower=0)
        elif price in static:
            price = static[price].set_axis(panel.ids).clip(lower=0)
        elif df is not None and price in df:
            values = pd.Series(cells.numbers(df[price])).clip(lower=0)
            price = values.groupby(df[id_col].to_numpy()).median()
    return None if price is None else PRICE.values(price, panel)


def _notes(panel: Panel, sizes: Sizes, later: np.ndarray) -> list[str]:
    found, (unit, lot) = habits.of(panel), sizes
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
    recent = panel.is_sold_out[:, -panel.frequency.recent :]
    for row in np.flatnonzero(recent.any(1)):
        notes[row].append(f"sold out in {recent[row].sum()} of the last {recent.shape[1]} periods")
    for row in np.flatnonzero(later):
        notes[row].append(f"{later[row]:,.10g} more on order, due after the cover")
    return ["; ".join(own) for own in notes]


def _whole_if_so(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (values == values.round()).all() else values


def _sold(y: np.ndarray, back: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The known sales of so many periods, from `back` before the end. NaN if the history does not
    hold those periods, or knows none."""
    columns = y.shape[1] - back[:, None] + np.arange(periods.max())
    own = y[np.arange(len(y))[:, None], columns.clip(0, y.shape[1] - 1)]
    counts = (np.arange(periods.max()) < periods[:, None]) & ~np.isnan(own)
    total = units.as_written(own).sum(1, np.float64, where=counts).round(units.PLACES)
    return np.where(counts.any(1) & (back <= y.shape[1]) & (back >= periods), total, np.nan)


def _past_sales(history: Panel, cover: np.ndarray) -> dict[str, np.ndarray]:
    """Over as many periods as the cover has. A year of days is 52 weeks."""
    y, season = suspects.as_given(history).y, history.frequency.season
    year = np.full(len(y), year_of(history.frequency) // season * season)
    return {"recent_sales": _sold(y, cover, cover), "last_year_sales": _sold(y, year, cover)}


def _warn_of_few_paths(policy: Policy, n_paths: int) -> None:
    by_cost = policy.holding_cost / (policy.holding_cost + policy.shortage_cost)
    if (tail := np.where(policy.has_costs, by_cost, 1 - policy.target).min()) * n_paths < 0.999:
        warnings.warn(sums.too_few(n_paths, tail), stacklevel=4)


class Buyer(NamedTuple):
    """All that the user has said of the items."""

    policy: Policy
    position: Position
    price: np.ndarray | None


def _decision(paths: Paths, policy: Policy, position: Position) -> Decision:
    _warn_of_few_paths(policy, paths.n_paths)
    aimed = policy.aimed(paths.dependence)

    def decide(rows: np.ndarray, totals: np.ndarray, sizes: Sizes) -> np.ndarray:
        return np.stack(ordering.decide(totals, aimed.rows(rows), position.rows(rows), sizes), 1)

    return Decision(*play.decided(paths, decide, [*policy, *position]).T)


def orders(paths: Paths, buyer: Buyer, history: Panel, settings: Settings) -> pd.DataFrame:
    """`history` has the paths' series, and may be longer than theirs."""
    (policy, position, price), panel = buyer, paths.panel
    level, order, lost = _decision(paths, policy, position)
    total = sums.Total(np.arange(len(panel.ids)), policy.cover)
    expected, due = total.add(paths.forecast.mean.numpy()).ravel(), position.due(policy.cover)

    table = labels.of(panel).drop(columns=settings.id_col, errors="ignore")
    name = describing.description(table)
    columns = {
        settings.id_col: pd.Series(panel.ids, dtype=panel.ids.dtype),
        "description": table[name].astype(object) if name else None,
        "lead_time": _whole_if_so(policy.lead_time),
        **_past_sales(history, policy.cover),
        "expected_demand": expected,
        "expected_lost": lost if policy.lost_sales.any() else None,
        "safety_stock": level - expected + lost,
        "order_up_to": paths.forecast.typed(level),
        "on_hand": _whole_if_so(position.shelf),
        "on_order": _whole_if_so(due) if position.coming.any() else None,
        "order": paths.forecast.typed(order),
        "value": None if price is None else order * price,
        "note": _notes(panel, Sizes.of(paths), position.coming.sum(1) - due),
    }
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})
