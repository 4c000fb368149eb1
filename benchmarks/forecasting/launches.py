"""How often the 80% band of a new item's first two weeks holds its sales, on real launches.

    python -m benchmarks.forecasting.launches DATA

A launch is a first sale after eight weeks without one. Items are fitted with no training at several
cutoffs, and those that launch in the next weeks are forecast as new, from 0 or 7 days of their own.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import shmoe
from benchmarks.forecasting import public_panels
from shmoe.forecast import metrics
from shmoe.forecast.history import History

H, UNSOLD, EVERY, PATHS = 14, 56, 56, 300


def rows_of(panel, rows, stops, y):
    return replace(panel, ids=panel.ids[rows], grid=panel.grid[: stops.max()], stop=stops, y=y)


def held(panel):
    first, found = (panel.y > 0).argmax(1), {0: [], 7: []}
    for cutoff in range(2 * UNSOLD, panel.periods - 2 * H, EVERY):
        old = np.flatnonzero((panel.y[:, :cutoff] > 0).any(1))
        fitted = rows_of(panel, old, np.full(len(old), cutoff), panel.y[old, :cutoff])
        model = shmoe.Forecaster(H, max_steps=0).fit(History(fitted))
        new = np.flatnonzero(
            (first >= cutoff) & (first < min(cutoff + EVERY, panel.periods - 2 * H))
        )
        for age in found if len(new) else ():
            days = panel.y[new[:, None], first[new, None] + np.arange(-1, age + H)]
            days[:, 0] = np.nan
            young = rows_of(panel, new, first[new] + age, days[:, :-H])
            chunks = model._paths(young, None, PATHS, 0).chunks(np.arange(len(new)))
            totals = np.vstack([counts.sum(1) for _, counts in chunks])
            ranks = metrics.rank_interval(np.nansum(days[:, -H:], axis=1), totals)
            found[age] += list(metrics.pit_chances(*ranks, 80))
    return {"launches": len(found[0])} | {
        f"after {age} days": np.mean(v) for age, v in found.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    panels = public_panels.load(parser.parse_args().data)
    print(pd.DataFrame({name: held(panels[name]) for name in ("Online", "M5")}).T.round(3))
