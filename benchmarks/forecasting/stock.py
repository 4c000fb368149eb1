"""The stock list against a bootstrap, with default settings, and how far another seed moves it.

python -m benchmarks.forecasting.stock DATA [--earlier N]
"""

import argparse
from pathlib import Path

import numpy as np

import shmoe
from benchmarks.forecasting import public_panels
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._scoring import stock_play
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.history import History
from shmoe.forecast.settings import Settings
from shmoe.forecast.synthetic import make_spare_parts

SETS = {"Car parts": (2, 1, 3), "Online": (7, 7, 4)}  # the lead time, the review, and the windows


def seeds_apart(fit):
    """The median over items of the relative change in the stock."""
    a, b = (fit(seed).stock()["order_up_to"] for seed in range(2))
    return np.median(abs(a - b) / np.maximum(a, 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--earlier", type=int, default=0, help="horizons before the last")
    arguments = parser.parse_args()
    panels = public_panels.load(arguments.data)
    for name, (lead, review, windows) in SETS.items():
        h = public_panels.HORIZONS[panels[name].frequency.unit]
        panel = panels[name].without_last(arguments.earlier * h)
        backtest = run_backtest(panel, Settings(h=lead + review, progress=False), windows)
        for target in ({"service_level": 95}, {"fill_rate": 90}, {"fill_rate": 95}):
            policy = Terms(lead, review, **target).resolve(panel, lead + review)
            table = stock_play.score(backtest, policy)
            print(f"{name}, {target}\n{table.round(3).to_string()}", flush=True)

    def new(seed):
        return shmoe.Forecaster(6, seed=seed, progress=False)

    print(
        "Car parts, another seed:", seeds_apart(lambda s: new(s).fit(History(panels["Car parts"])))
    )
    print("Spare parts, another seed:", seeds_apart(lambda s: new(s).fit(make_spare_parts())))


if __name__ == "__main__":
    main()
