"""Draws the figures of docs/m5-results.md from a model that `shmoe m5 DIR --save MODEL` wrote.

python -m benchmarks.forecasting.m5.figures DIR MODEL
"""

from __future__ import annotations

import argparse
from pathlib import Path

from shmoe.forecast import plots
from shmoe.forecast._data import frames
from shmoe.forecast._m5 import recipe
from shmoe.forecast._m5.data import HORIZON, load_m5
from shmoe.forecast._model.prediction import summarise
from shmoe.forecast.forecaster import Forecaster

# The paper's three series, and the best seller.
SERIES = ["HOUSEHOLD_2_442_TX_1", "HOBBIES_1_354_WI_1", "FOODS_2_336_WI_1", "FOODS_3_090_CA_3"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("model")
    parser.add_argument("--cutoff", type=int, default=1913)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    args = parser.parse_args()
    data, model = load_m5(args.dir), Forecaster.load(args.model)

    routing = model.routing()
    print(routing.round(3))
    plots.plot_routing(routing).savefig(args.out / "m5-routing.png", dpi=100)

    panel = recipe.plain_panel(data, args.cutoff)
    forecast = frames.to_frame(
        panel, model.settings, summarise(recipe.forecast(model, panel), [80])
    )
    sales = frames.history_frame(recipe.plain_panel(data, args.cutoff + HORIZON), 4 * HORIZON)
    figure = plots.plot_forecast(sales, forecast, [f"{name}_evaluation" for name in SERIES])
    figure.savefig(args.out / "m5-forecast.png", dpi=100)


if __name__ == "__main__":
    main()
