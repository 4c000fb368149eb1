"""The uncertainty track: nine quantiles of every series of every level, from joint paths."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.forecast._data import labels
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._m5.alignment import Groups
from shmoe.forecast._m5.data import DAY_COLUMNS, HIERARCHY, HORIZON
from shmoe.forecast._m5.scoring import LEVELS, QUANTILES, grouping
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import Dependence, Shared
from shmoe.forecast._paths import sums
from shmoe.forecast._paths.joint import Linked, Paths

MOST_ERROR = 0.6  # relative; a closed store's would otherwise widen every band
MARGIN = 1.2  # on the variances, as the calendar's effects were fitted to the same days
# No one day's quantile depends on it.
MAKE_UP = Shared((), level=1 / 3, passing=1 / 3, period=1 / 3)


def _covariance(
    groups: Groups, forecast: Counts, items: np.ndarray, item_variance: float
) -> np.ndarray:
    """[G, G]: that of the regression's errors, less what the items' own draws already give."""
    known = (~np.isnan(groups.errors)).astype(float)
    errors = np.nan_to_num(groups.errors).clip(-MOST_ERROR, MOST_ERROR)
    measured = errors @ errors.T / np.maximum(known @ known.T, 1)

    mean, variance = (t.numpy().mean(1) for t in (forecast.mean, forecast.rest.variance))
    by_item = np.zeros((len(errors), items.max() + 1))
    by_item[groups.codes, items] = mean
    given = item_variance * by_item @ by_item.T
    np.fill_diagonal(given, np.bincount(groups.codes, variance))
    sizes = np.maximum(by_item.sum(1), 1)
    covariance = MARGIN * measured - given / np.outer(sizes, sizes)
    # An item's own variance is fixed, so within a group only the pairs of items can add to it.
    pairs = 1 - np.square(by_item / sizes[:, None]).sum(1)
    np.fill_diagonal(covariance, covariance.diagonal() / np.maximum(pairs, 0.5))
    return np.asarray(covariance)


def joint_paths(
    panel: Panel,
    forecast: Counts,
    dependence: Dependence,
    groups: Groups | None,
    n_paths: int,
    seed: int,
) -> Paths:
    """Once aligned, the sums err as the regression does. The network keeps the items' errors."""
    if groups is None:
        return Paths(panel, forecast, dependence, n_paths, seed)
    kept = tuple(shared for shared in dependence.shared if "item_id" in shared.columns)
    items = labels.group(labels.of(panel), ["item_id"])[0]
    covariance = _covariance(groups, forecast, items, sum(sum(shared[1:]) for shared in kept))
    values, vectors = np.linalg.eigh(covariance)
    linked = Linked(groups.codes, vectors * np.sqrt(values.clip(0)) @ vectors.T, MAKE_UP)
    return Paths(panel, forecast, replace(dependence, shared=kept), n_paths, seed, linked)


def by_level(series: pd.DataFrame, paths: Paths) -> list[np.ndarray]:
    """Each level's [groups, 28, 9], in the order of `scoring.grouping`."""
    totals = [sums.Total(grouping(series, keys)[0]) for keys in LEVELS.values()]
    return sums.quantiles(paths, totals, QUANTILES)


def to_frame(series: pd.DataFrame, quantiles: list[np.ndarray]) -> pd.DataFrame:
    """A row for each series and quantile. The keys that a level adds over are empty."""
    parts = []
    for level, (keys, values) in enumerate(zip(LEVELS.values(), quantiles, strict=True), start=1):
        names = grouping(series, keys)[1].reindex(columns=HIERARCHY).astype(object)
        part = names.loc[names.index.repeat(len(QUANTILES))].reset_index(drop=True)
        part.insert(0, "level", level)
        part["quantile"] = np.tile(QUANTILES, len(names))
        days = pd.DataFrame(values.swapaxes(1, 2).reshape(-1, HORIZON), columns=DAY_COLUMNS)
        parts.append(part.join(days))
    return pd.concat(parts, ignore_index=True)
