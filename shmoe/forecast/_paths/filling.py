"""Learns the fill rates that stocks really reach.

A fill rate rests on the size of the largest orders, which a negative binomial understates where
there are bulk orders. So stocks are set on past forecasts, and played on the sales that followed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import FILL_TARGETS, Dependence
from shmoe.forecast._paths.hindcasts import Evidence
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._paths.ordering import level_of

MOST_CELLS, PATHS = 40_000, 200
PRIOR_WINDOWS = 300  # the weight of reaching what is aimed at; fewer are not looked at


def reached(evidence: Evidence, panel: Panel, dependence: Dependence) -> tuple[float, ...]:
    """At each of FILL_TARGETS, over the whole horizon."""
    whole, h = np.flatnonzero(~np.isnan(evidence.actual).all(1)), evidence.actual.shape[1]
    rows = np.random.default_rng(0).permutation(whole)[: MOST_CELLS // h]
    actual, n = evidence.actual[rows], len(rows)
    if n < PRIOR_WINDOWS or not np.nansum(actual):
        return ()
    windows = Panel(pd.RangeIndex(n), panel.frequency, panel.grid, np.ones(n, int), actual)
    paths = Paths(windows, evidence.forecast[rows], replace(dependence, spread=0), PATHS)
    draws = np.vstack(
        [
            counts.sum(1, np.float64, where=~np.isnan(actual[chunk, :, None]))
            for chunk, counts in paths.chunks(np.arange(n))
        ]
    )
    demand, yes = np.nansum(actual, axis=1, dtype=np.float64), np.ones(n, bool)
    levels = (level_of(draws, target * yes, yes, np.ones(n, int)) for target in FILL_TARGETS)
    served = np.array([np.minimum(demand, level).sum() for level in levels]) / demand.sum()
    return tuple(((n * served + PRIOR_WINDOWS * FILL_TARGETS) / (n + PRIOR_WINDOWS)).tolist())
