"""Processor time and peak memory of Forecaster on M5 as a long frame, with its series repeated.

    python -m benchmarks.m5.scale DIR [--copies 10] [--days 1941]

The peak is the whole process's, the frame included. Fitting stops after 10 steps, as a step costs
the same at any size.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import pandas as pd

import shmoe
from shmoe.forecast.m5.data import M5Data, load_m5


def long_frame(data: M5Data, copies: int, days: int) -> pd.DataFrame:
    ids = [f"{name}/{copy}" for copy in range(copies) for name in data.series["id"]]
    source = np.arange(days) % data.sales.shape[1]
    columns = {
        "unique_id": pd.Categorical(ids).repeat(days),
        "ds": np.tile(pd.date_range("2011-01-29", periods=days), len(ids)),
        "y": np.tile(data.sales[:, source].ravel(), copies),
        "price": np.tile(data.prices[:, source].ravel(), copies),
    }
    return pd.DataFrame(columns, copy=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("--copies", type=int, default=1)
    parser.add_argument("--days", type=int, help="repeat the history to this length")
    parser.add_argument("--feature-set", type=int, default=2)
    args = parser.parse_args()
    data = load_m5(args.dir)
    df = long_frame(data, args.copies, args.days or data.sales.shape[1])
    del data

    model = shmoe.Forecaster(
        max_steps=10, futr_exog_list=["price"], feature_set=args.feature_set, progress=False
    )
    start = time.process_time()
    model.fit(df)
    fitted = time.process_time()
    forecast = model.predict(model.make_future_dataframe().assign(price=3.0))
    print(
        f"{len(forecast) // 28:,} series, {len(df):,} rows: fit {fitted - start:.0f} s, "
        f"predict {time.process_time() - fitted:.0f} s, "
        f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB"
    )


if __name__ == "__main__":
    main()
