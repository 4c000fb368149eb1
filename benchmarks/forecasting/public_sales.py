"""Backtests from scratch on the pasta and car parts data. Needs the `rivals` extra.

    python -m benchmarks.forecasting.public_sales DATA [--earlier]

DATA holds pasta/pasta.csv, pasta/promo.csv and carparts/carparts.csv, one column a period.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast.models import TSB, CrostonClassic

from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.sales import read
from shmoe.forecast._scoring.backtest import Backtest, point_scores
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.settings import Settings

# Sales, covariate files, horizon and windows.
DATA_SETS = [
    ("pasta/pasta.csv", {"promo": "pasta/promo.csv"}, 28, 3),
    ("carparts/carparts.csv", {}, 6, 2),
]


def rival_scores(backtest: Backtest, model: CrostonClassic | TSB) -> pd.Series:
    rows = []
    for window in backtest.windows:
        history, h = window.history.y, backtest.settings.h
        mean = np.stack([model.forecast(y[~np.isnan(y)].astype(float), h)["mean"] for y in history])
        rows.append(point_scores(window.actual, mean, mean, history))
    return pd.DataFrame(rows).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--earlier", action="store_true", help="score the span before the last")
    args = parser.parse_args()
    for sales, covariates, h, windows in DATA_SETS:
        settings = Settings(h=h, futr_exog_list=list(covariates), start="scratch", progress=False)
        files = {name: str(args.data / path) for name, path in covariates.items()}
        df = read(str(args.data / sales), ReadOptions(), settings, files).df
        panel = to_panel(df, None, settings)[0].without_last(h * windows * args.earlier)
        backtest = run_backtest(panel, settings, windows)
        scores = backtest.scores()
        scores.loc["Croston"] = rival_scores(backtest, CrostonClassic())
        # TSB has no default smoothing, so it gets the best of these in hindsight.
        tsb = (
            rival_scores(backtest, TSB(a, b)) for a in (0.05, 0.1, 0.2) for b in (0.05, 0.1, 0.2)
        )
        scores.loc["TSB"] = min(tsb, key=lambda row: row["RMSSE"])
        print(f"{sales}\n{scores.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
