"""What a fit finds out about a panel for the pretrained network: what its series are like, and
what its covariates do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Panel, since_launch
from shmoe.forecast._inputs.calendar import CALENDAR_CODES, calendar_features
from shmoe.forecast._inputs.cutting import grid_places
from shmoe.forecast._inputs.pretrained import history, regression
from shmoe.forecast._inputs.pretrained.group_sums import shared_calendar
from shmoe.forecast._inputs.pretrained.lift import exposure
from shmoe.forecast._inputs.pretrained.lookups import days_of
from shmoe.forecast._inputs.pretrained.peers import Peers
from shmoe.forecast._inputs.pretrained.regression import Effects, Regressor
from shmoe.forecast._inputs.pretrained.regressors import Regressors
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast.metrics import known_mean

MOST_SERIES, MOST_CELLS = 2000, 1_000_000  # that are looked at as peers, and regressed
LEVEL_DAYS, LEAST_LEVEL_PERIODS = 182, 24  # for which a series keeps one level in the regression
BLOCKS = 4  # into which that span is cut, to see whether a covariate moves slowly
REFITS = 4
WILD = 1000  # times a series' median sale


def _sample(panel: Panel, schema: Schema, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and their latest sales."""
    ranks = np.sort(np.random.default_rng(0).permutation(len(panel.y))[:most])
    rows = schema.row_order(panel)[ranks]
    return rows, panel.y[rows, -history.REACH :]


def _as_counts(values: np.ndarray) -> np.ndarray:
    """Each row in units that make its variance its mean."""
    mean = known_mean(values, axis=1)[:, None]
    variance = known_mean(np.square(values - mean), axis=1)[:, None]
    return np.asarray(values / np.fmax(variance / np.maximum(mean, 1e-9), 1))


def _is_wild(y: np.ndarray) -> np.ndarray:
    """[rows]. Sales so far apart are in two units, such as grams and packs, and mislead peers."""
    sizes = pd.DataFrame(np.where(y > 0, y, np.nan))
    return (sizes.max(axis=1) > WILD * sizes.median(axis=1)).to_numpy()


def _planned_effects(regressors: Regressors) -> Effects:
    """The weekday is in the regression, so that a covariate does not get its effect."""
    panel, schema = regressors.panel, regressors.schema
    if not schema.future and not schema.holidays:
        return {}
    rows, y = _sample(panel, schema, MOST_CELLS // min(panel.periods, history.REACH))
    windows = rows, np.full(len(rows), panel.periods), y.shape[1], 0
    planned = regressors.planned(*windows, seen=np.zeros(len(rows), int))
    names = [name for name in schema.calendar if name in CALENDAR_CODES]
    codes = calendar_features(panel.grid, names)[1].T[:, grid_places(panel, *windows)]
    cycles = {
        name: Regressor(c, CALENDAR_CODES[name]) for name, c in zip(names, codes, strict=True)
    }

    length = max(LEAST_LEVEL_PERIODS, round(LEVEL_DAYS / schema.frequency.days))
    ages = np.arange(y.shape[1])[::-1]
    levels, blocks = (np.add.outer(rows * len(ages) * n, ages * n // length) for n in (1, BLOCKS))
    counts = _as_counts(np.where(since_launch(y), y, np.nan))
    found = regression.fit(counts, levels, planned | cycles, blocks if schema.since_set_6 else None)
    return {name: weights for name, weights in found.items() if name in planned}


def _static_effects(regressors: Regressors) -> Effects:
    """On the series' mean sales. Their mean over the series is 0.

    An effect is weighed against the scatter that the effects leave, so each fit refines that.
    """
    if not regressors.schema.static:
        return {}
    rows, y = _sample(regressors.panel, regressors.schema, 10 * MOST_SERIES)
    static, sales = regressors.static(rows), np.where(since_launch(y), y, np.nan)
    totals = np.nansum(sales, axis=1) / np.mean(~np.isnan(sales), axis=1).clip(1e-9)
    has_sold, counts = totals > 0, np.where(totals > 0, _as_counts(totals[None])[0], np.nan)
    freedom = has_sold.sum() - sum(each.codes or 1 for each in static.values())
    for _ in range(REFITS if freedom > 0 else 1):
        found = regression.fit(counts, np.zeros(len(rows), int), static)
        if (total := regression.total_effect(static, found)) is None:
            break
        found["level"] = [-float(total.mean())]
        rates = np.exp(total[has_sold])
        expected = rates * totals.sum() / rates.sum()
        scatter = np.sum(np.square(totals[has_sold] - expected) / expected) / max(1, freedom)
        counts = np.where(has_sold, totals / max(1, scatter), np.nan)
    return found


def studied(schema: Schema, panel: Panel, regresses: bool = True) -> Schema:
    """The schema for the pretrained network. Without `regresses`, it keeps the effects it has."""
    memory = max(schema.memory, history.TOKENS)
    schema = replace(schema, cycles=(), context=history.TOKENS, memory=memory)
    if regresses:
        regressors = Regressors(panel, schema)
        schema = replace(schema, effects=_planned_effects(regressors) | _static_effects(regressors))
        if schema.since_set_6:
            schema = replace(schema, shared=shared_calendar(Regressors(panel, schema)))

    rows, y = _sample(panel, schema, MOST_SERIES)
    if schema.since_set_6 and not (is_wild := _is_wild(y)).all():
        rows, y = rows[~is_wild], y[~is_wild]
    ends, seen = np.full(len(rows), panel.periods), np.zeros(len(rows), int)
    lift, kin = Regressors(panel, schema).told(rows, ends, y.shape[1], 0, seen)
    exposed = np.ones(1) if lift is None else exposure(lift.past)
    times = days_of(panel.grid, schema.frequency)
    return replace(schema, peers=Peers.of(y, panel.stop[rows], times, exposed, kin))
