"""The uncertainty track: nine quantiles of every series of every level, from joint paths."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.forecast.m5.data import DAY_COLUMNS, HIERARCHY, HORIZON
from shmoe.forecast.m5.scoring import LEVELS, QUANTILES, grouping
from shmoe.forecast.totals import sums
from shmoe.forecast.totals.paths import Paths


def by_level(series: pd.DataFrame, paths: Paths) -> list[np.ndarray]:
    """Each level's [groups, 28, 9], in the order of `scoring.grouping`."""
    totals = [sums.Total(grouping(series, keys)[0]) for keys in LEVELS.values()]
    return sums.quantiles(paths, totals, QUANTILES)


def to_frame(series: pd.DataFrame, quantiles: list[np.ndarray]) -> pd.DataFrame:
    """A row for each series and quantile. The keys that a level adds over are empty."""
    parts = []
    for level, (keys, values) in enumerate(zip(LEVELS.values(), quantiles, strict=True), start=1):
        labels = grouping(series, keys)[1].reindex(columns=HIERARCHY).astype(object)
        part = labels.loc[labels.index.repeat(len(QUANTILES))].reset_index(drop=True)
        part.insert(0, "level", level)
        part["quantile"] = np.tile(QUANTILES, len(labels))
        days = pd.DataFrame(values.swapaxes(1, 2).reshape(-1, HORIZON), columns=DAY_COLUMNS)
        parts.append(part.join(days))
    return pd.concat(parts, ignore_index=True)
