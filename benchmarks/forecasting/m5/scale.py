"""Processor time and peak memory of Forecaster on M5 as a long frame, with its series repeated.

    python -m benchmarks.forecasting.m5.scale DIR [--copies 10] [--days 1941] [--paths 500]

The peak is the whole process's, the frame included. Fitting stops after 10 steps, as a step costs
the same at any size. `--paths` also adds up so many paths, over each series' horizon and over each
store's days; that needs Linux.
"""

from __future__ import annotations

import argparse
import re
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import shmoe
from shmoe.forecast._m5.data import HIERARCHY, M5Data, load_m5
from shmoe.forecast._model.dependence import Dependence, Shared


def long_frame(data: M5Data, copies: int, days: int) -> pd.DataFrame:
    ids = [f"{name}/{copy}" for copy in range(copies) for name in data.series["id"]]
    source = np.arange(days) % data.sales.shape[1]
    columns = {
        "unique_id": pd.Categorical(ids).repeat(days),
        "ds": np.tile(pd.date_range(data.calendar["date"][0], periods=days), len(ids)),
        "y": np.tile(data.sales[:, source].ravel(), copies),
        "price": np.tile(data.prices[:, source].ravel(), copies),
    }
    return pd.DataFrame(columns, copy=False)


def time_totals(model: shmoe.Forecaster, plan: pd.DataFrame, n_paths: int) -> None:
    """With an error for each of M5's groupings, as a whole fit finds."""
    crossed = [(a, b) for a in HIERARCHY[:2] for b in HIERARCHY[2:4]]
    groupings = [(), *((name,) for name in HIERARCHY), *crossed]
    model.dependence = Dependence(shared=tuple(Shared(g, 1e-3, 1e-3, 1e-3) for g in groupings))
    for asked in ({"periods": 28}, {"by": ["store_id"]}):
        start, before = time.process_time(), psutil.Process().memory_info().rss
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        model.predict_totals(plan, n_paths=n_paths, **asked)
        peak = 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        print(
            f"totals with {asked}: {time.process_time() - start:.0f} s, "
            f"peak {peak / 1e9:.1f} GB, from {before / 1e9:.1f} GB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("--copies", type=int, default=1)
    parser.add_argument("--days", type=int, help="repeat the history to this length")
    parser.add_argument("--feature-set", type=int, default=2)
    parser.add_argument("--paths", type=int)
    args = parser.parse_args()
    data = load_m5(args.dir)
    df = long_frame(data, args.copies, args.days or data.sales.shape[1])
    static = pd.concat([data.series[HIERARCHY]] * args.copies)
    static["unique_id"] = np.asarray(df["unique_id"].unique())
    del data

    model = shmoe.Forecaster(
        max_steps=10,
        start="scratch",
        futr_exog_list=["price"],
        feature_set=args.feature_set,
        progress=False,
    )
    start = time.process_time()
    model.fit(df, static)
    fitted = time.process_time()
    forecast = model.predict(plan := model.make_future_dataframe().assign(price=3.0))
    print(
        f"{len(forecast) // 28:,} series, {len(df):,} rows: fit {fitted - start:.0f} s, "
        f"predict {time.process_time() - fitted:.0f} s, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB"
    )
    if args.paths:
        del df, forecast
        time_totals(model, plan, args.paths)


if __name__ == "__main__":
    main()
