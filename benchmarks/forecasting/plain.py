"""The default model on drawn kinds of demand whose right forecast is plain.

python -m benchmarks.forecasting.plain [--cases 40] [--first 0] [--steps N]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import shmoe
from benchmarks.forecasting.plain_kinds import ITEMS, KINDS, draw

WRONG = 0.25  # a miss


def fitted(case, steps=None):
    planned = [] if case.plan is None else ["promo"]
    model = shmoe.Forecaster(case.shape.h, max_steps=steps, futr_exog_list=planned, progress=False)
    return model.fit(case.history)


def misses(case, model):
    """Each item's absolute errors of the mean, as a share of its demand. For one with no demand,
    they are in units a period."""
    found = model.predict(case.plan)["SwitchHurdle"].to_numpy().reshape(-1, case.shape.h)[:ITEMS]
    demand = case.means.sum(1)
    return np.abs(found - case.means).sum(1) / np.where(demand > 0, demand, case.shape.h)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=40, help="of each kind")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--steps", type=int, help="of tuning")
    args, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for kind in KINDS:
        cases = (draw(kind, seed) for seed in range(args.first, args.first + args.cases))
        found = np.concatenate([misses(case, fitted(case, args.steps)) for case in cases])
        table[kind.__name__] = {"median miss": np.median(found), "wrong": np.mean(found > WRONG)}
    print(pd.DataFrame(table).T.to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
