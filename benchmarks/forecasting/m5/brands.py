"""M5's alignment on the pasta data, by brand: how much of the brands' regression helps.

python -m benchmarks.forecasting.m5.brands DATA [--windows 6]
"""

from __future__ import annotations

import argparse
from pathlib import Path

import holidays
import numpy as np
import pandas as pd

from benchmarks.forecasting.totals import load
from shmoe.forecast import metrics
from shmoe.forecast._data.labels import adder
from shmoe.forecast._m5 import alignment, seasons
from shmoe.forecast._scoring.backtest import Window
from shmoe.forecast._scoring.rolling import run_backtest

SHARES = [(0, 0), (0.25, 0), (0.5, 0), (0.25, 0.25), alignment.SHARES]


def window_scores(window: Window) -> pd.DataFrame:
    panel, h = window.history, window.actual.shape[1]
    brands = pd.factorize(panel.ids.str.split("_").str[0])[0]
    dates, add = panel.frequency.grid(panel.grid, panel.periods + 2 * h), adder(brands)
    events = pd.get_dummies(dates.map(holidays.Italy().get)).to_numpy()
    totals = seasons.Regression(add @ panel.y, dates, np.zeros(len(dates)), events).forecast(h)
    rows = {}
    for shares in SHARES:
        mean = alignment.aligned(window.forecast.mean.numpy(), brands, totals, shares)
        rows[shares] = {
            "items": metrics.rmsse(window.actual, mean, panel.y),
            "brands": metrics.rmsse(add @ window.actual, add @ mean, add @ panel.y),
        }
    return pd.DataFrame(rows).T.rename_axis(["shape", "level"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--windows", type=int, default=6)
    args = parser.parse_args()
    windows = run_backtest(*load(args.data, "pasta"), args.windows).windows
    print((sum(map(window_scores, windows)) / len(windows)).round(3))


if __name__ == "__main__":
    main()
