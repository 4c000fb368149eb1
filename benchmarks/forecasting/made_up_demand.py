"""Sets the statistics of the made-up series beside those of the public sets.

    python -m benchmarks.forecasting.made_up_demand DATA

A cell is the 10th, 50th and 90th percentile over the series that sold at least five times.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.forecasting import public_panels
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._pretraining import orders
from shmoe.forecast._pretraining.world import World

WORLDS, LENGTHS = 300, {"day": 364, "week": 52, "month": 48}


def statistics(y):
    y = y[(y > 0).sum(1) >= 5]
    sizes, h = np.where(y > 0, y, np.nan), y.shape[1] // 8
    centred = np.log1p(y) - np.nanmean(np.log1p(y), 1, keepdims=True)
    before, after = (np.nanmean(y[:, part], 1) for part in (slice(-2 * h, -h), slice(-h, None)))
    slack = np.nanmean(sizes, 1) / h
    return {
        "Share of zeros": np.nanmean(np.where(np.isnan(y), np.nan, y == 0), 1),
        "Mean size": np.nanmean(sizes, 1),
        "Sizes' CV": np.nanstd(sizes, 1) / np.nanmean(sizes, 1),
        "Autocorrelation": np.nanmean(centred[:, 1:] * centred[:, :-1], 1) / np.nanvar(centred, 1),
        "Change of level": (after + slack) / (before + slack),
    }


def made_up(frequency, length):
    rng = np.random.default_rng(0)
    worlds = (World(rng, frequency) for _ in range(WORLDS))
    drawn = (orders.draw(w).recorded[:, : w.history] for w in worlds if w.history >= length)
    return np.vstack([sales[:, -length:] for sales in drawn])


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # of the series that lack a statistic
    panels, rows = public_panels.load(Path(sys.argv[1])), {}
    for unit, length in LENGTHS.items():
        sets = {name: p.y[:, -length:] for name, p in panels.items() if p.frequency.unit == unit}
        for name, y in {f"Made up, by {unit}": made_up(Frequency(unit), length), **sets}.items():
            rows[name] = {
                statistic: ", ".join(f"{v:.2g}" for v in np.nanpercentile(values, [10, 50, 90]))
                for statistic, values in statistics(y).items()
            }
    print(pd.DataFrame(rows).T.to_string())
