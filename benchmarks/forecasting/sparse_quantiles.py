"""Upper quantiles of sparse monthly sales, against each series' own: car parts, and made-up spares.

python -m benchmarks.forecasting.sparse_quantiles DATA
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import shmoe
from benchmarks.forecasting import carparts
from benchmarks.forecasting.carparts import HORIZON, QUANTILES
from shmoe.forecast.synthetic import make_spare_parts

ITEMS, MONTHS, FUTURES = 1500, 66, 100
SEEDS = (2, 3, 4)  # of the panels; 0 and 1 were used to choose the model


def spare_parts(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A history, and many draws of its next months: in one, a few large orders decide the score."""
    sales = make_spare_parts(ITEMS, MONTHS + FUTURES * HORIZON, seed)["y"].to_numpy(float)
    history, futures = np.split(sales.reshape(ITEMS, -1), [MONTHS], axis=1)
    return history[history.any(1)], futures[history.any(1)]


def compare(history: np.ndarray, actual: np.ndarray) -> pd.DataFrame:
    model = shmoe.Forecaster(h=HORIZON, start="scratch", progress=False).fit(
        carparts.as_frame(history)
    )
    forecast, draws = model.predict_panel(model.fitted.history), actual.shape[1] // HORIZON
    ours = forecast.mean.numpy(), np.stack([forecast.quantile(q) for q in QUANTILES])
    own = history.mean(1, keepdims=True), carparts.own_quantiles(history).round()
    forecasts = {"shmoe": [np.tile(part, draws) for part in ours], "own quantiles": own}
    return pd.DataFrame({k: carparts.scores(history, actual, *v) for k, v in forecasts.items()}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    tasks = {"car parts": carparts.load(parser.parse_args().data)}
    tasks |= {f"spare parts {seed}": spare_parts(seed) for seed in SEEDS}
    for name, task in tasks.items():
        print(f"{name}\n{compare(*task).round(4).to_string()}", flush=True)


if __name__ == "__main__":
    main()
