"""Finds a large panel's shared calendar in the sums of its groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Panel, since_launch
from shmoe.forecast._inputs.cutting import grid_places
from shmoe.forecast._inputs.pretrained import history, regression, ridge, shared
from shmoe.forecast._inputs.pretrained.lift import exposure
from shmoe.forecast._inputs.pretrained.peers import MANY_SERIES
from shmoe.forecast._inputs.pretrained.regression import Regressor
from shmoe.forecast._inputs.pretrained.regressors import Regressors
from shmoe.forecast._inputs.pretrained.shared import SharedCalendar
from shmoe.forecast.metrics import known_mean

MOST_GROUPS, MOST_CODES = 100, 64  # the latter of a shared covariate
GIANT = 10  # times the mean sales that 98% of the series stay within
CELLS_AT_ONCE = 2**21
LEAST_DAYS = {"weekday": 28, "season": 365}  # of history that a term needs
USUAL_DAYS = 180  # that the others need
LEVEL_PERIODS = 14  # between two turns of the level, which wanders
SHUT, SHUT_SPAN = 0.2, 91  # a period with less of the usual sales over so many is left out
MOST_UNLIKE = 0.05  # of the unusual values of a shared covariate may differ from their group's


class _Sums(NamedTuple):
    """Each [G, D], over the last D periods of the grid."""

    sales: np.ndarray
    expected: np.ndarray  # by the series' means and the covariates' effects
    planned: dict[str, Regressor]  # the covariates that each group's series share


def _columns(regressors: Regressors) -> list[str]:
    """As many of the static categories as leave few enough groups, the coarsest first."""
    static = regressors.schema.static
    sizes = {name: len(each.categories) for name, each in static.items() if each.categories}
    columns: list[str] = []
    for name in sorted(sizes, key=sizes.__getitem__):
        count = len(np.unique(regressors.codes([*columns, name]), axis=0))
        if sizes[name] > 1 and count <= MOST_GROUPS:
            columns.append(name)
    return columns


def _shares(panel: Panel) -> np.ndarray:
    """[S]: how much of its sales each series adds, so that no giant's calendar becomes all's."""
    means = np.concatenate([known_mean(rows, axis=1) for rows in np.array_split(panel.y, 64)])
    most = GIANT * np.quantile(means[means > 0], 0.98, method="lower") if (means > 0).any() else 1
    return np.asarray(most / np.fmax(means, most))


def _sums(regressors: Regressors, groups: np.ndarray) -> _Sums:
    panel, effects = regressors.panel, regressors.schema.effects or {}
    periods, span = min(panel.periods, history.REACH), min(len(panel.grid), history.REACH)
    shape, shares = (groups.max() + 1, span), _shares(panel)
    sums, tables, unlike = np.zeros((2, *shape)), dict[str, Regressor](), dict[str, np.ndarray]()
    for rows in np.array_split(np.arange(len(groups)), 1 + len(groups) * periods // CELLS_AT_ONCE):
        y, windows = panel.y[rows, -periods:], (rows, np.full(len(rows), panel.periods), periods, 0)
        places = grid_places(panel, *windows) - (len(panel.grid) - span)
        counted = since_launch(y) & (places >= 0)
        cells = (groups[rows, None] * span + places)[counted]

        planned = regressors.planned(*windows, seen=np.zeros(len(rows), int))
        lift = regression.total_effect(planned, effects)
        counts = np.where(counted, y, 0) * shares[rows, None]
        exposed = counted * (1.0 if lift is None else exposure(lift))
        expected = exposed * (counts.sum(1) / exposed.sum(1).clip(1e-9))[:, None]
        for total, part in zip(sums, (counts, expected), strict=True):
            total += np.bincount(cells, part[counted], total.size).reshape(shape)

        for name, (values, codes) in planned.items():
            table = tables.setdefault(name, Regressor(np.zeros(shape, values.dtype), codes)).values
            table.flat[cells] = own = values[counted]
            pairs = (table.flat[cells], np.median(values[:, ::7]))
            apart = np.array([np.count_nonzero(np.abs(own - other) > 0.25) for other in pairs])
            unlike[name] = unlike.get(name, 0) + apart
    alike = (name for name, (count, unusual) in unlike.items() if count < MOST_UNLIKE * unusual)
    kept = {name: tables[name] for name in alike if (tables[name].codes or 1) <= MOST_CODES}
    return _Sums(sums[0], sums[1], kept)


def _terms(sums: _Sums, dates: pd.DatetimeIndex) -> Iterator[tuple[str, np.ndarray]]:
    """Columns [D, k], or [G, D, k]. The commonest code and the unknown one have no effect."""
    days = (dates[-1] - dates[0]).days + 1
    for name, columns in shared.date_terms(dates).items():
        if days >= LEAST_DAYS.get(name, USUAL_DAYS) or name == "hour":
            yield name, columns * (np.ptp(columns, axis=0) > 0)
    for name, (values, codes) in shared.shifted(sums.planned):
        if codes is None:
            yield name, values[..., None]
        else:
            is_used = ~np.isin(np.arange(codes), [0, int(np.bincount(values.ravel()).argmax())])
            yield name, (values[..., None] == np.arange(codes)) & is_used


def _levels(periods: int) -> list[np.ndarray]:
    """The terms of a constant, a line and a random walk, fitted so that no effect takes them."""
    time = np.arange(periods)[:, None]
    ramps = (time - np.arange(0, periods, LEVEL_PERIODS)) / LEVEL_PERIODS
    return [np.ones((periods, 1)), time / periods - 0.5, ramps.clip(0, 1)]


def _is_open(sums: _Sums) -> np.ndarray:
    """[D]. A closure is no matter of per cents, and its covariate or its echoes tell of it."""
    ratio = sums.sales.sum(0) / sums.expected.sum(0).clip(1e-9)
    usual = pd.Series(ratio).rolling(SHUT_SPAN, min_periods=1, center=True).median()
    return np.asarray(ratio > SHUT * usual.to_numpy())


def _fit(
    sums: _Sums, terms: list[np.ndarray], groupings: list[list[str]]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each group's coefficients. The panel's come first, and every finer group's then explain how
    its sales differed from the coarser ones', which cancels the noise that they share."""
    shape, sizes = sums.sales.shape, sums.expected.sum(1) + 1e-9
    x = np.concatenate([np.broadcast_to(t, (*shape, t.shape[-1])) for t in terms], 2, dtype="f4")
    numbers = np.repeat(np.arange(len(terms)), [term.shape[-1] for term in terms])
    is_used, is_open, explained = x.any((0, 1)), _is_open(sums), np.zeros(shape)
    x = x[..., is_used]
    for grouping in groupings:
        names, group = np.unique(grouping, return_inverse=True)
        members = np.eye(len(names))[group].T
        shares = members * sizes / (members @ sizes)[:, None]
        expected, own = members @ sums.expected, np.tensordot(shares.astype(x.dtype), x, 1)
        y = np.log((members @ sums.sales + 1) / (expected + 1)) - shares @ explained
        counted = is_open & (expected > SHUT * expected.mean(1, keepdims=True))
        weights = np.zeros((len(names), len(numbers)))
        weights[:, is_used] = found = ridge.fit(own, y, counted, numbers[is_used])
        found = found[..., None].astype(x.dtype)
        explained += (x @ found[group])[..., 0] + (counted * (y - (own @ found)[..., 0]))[group]
        yield from zip(names.tolist(), weights, strict=True)


def shared_calendar(regressors: Regressors) -> SharedCalendar | None:
    """None for a panel that is small enough for the network to weigh its peers by itself, or whose
    periods are too long to have a weekday."""
    panel = regressors.panel
    if len(panel.y) <= MANY_SERIES or "weekday" not in regressors.schema.calendar:
        return None
    columns = _columns(regressors)
    groups, group = np.unique(regressors.codes(columns), axis=0, return_inverse=True)
    sums = _sums(regressors, group)
    periods = sums.sales.shape[1]
    if not (terms := dict(_terms(sums, pd.DatetimeIndex(panel.grid[-periods:])))):
        return None
    found = dict(_fit(sums, [*terms.values(), *_levels(periods)], shared.groupings(groups)))
    ends = np.cumsum([term.shape[-1] for term in terms.values()])
    parts = np.split(np.array(list(found.values())).round(4), ends, axis=1)
    effects = {
        term: {name: own.tolist() for name, own in zip(found, part, strict=True) if own.any()}
        for term, part in zip(terms, parts, strict=False)
        if part.any()
    }
    return SharedCalendar(columns, effects) if effects else None
