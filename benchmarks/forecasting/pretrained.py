"""The pretrained network against training from scratch, on whole public sets and on small files.

python -m benchmarks.forecasting.pretrained DATA [--earlier N] [--methods ...]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.forecasting import pretrained_rivals, public_panels
from benchmarks.forecasting.carparts import QUANTILES
from shmoe.forecast._model import prediction
from shmoe.forecast._training.run import Run
from shmoe.forecast.settings import Settings


def forecaster(**options):
    def quantiles(history, h):
        run = Run(history, Settings(h, progress=False, **options)).train()
        forecast = prediction.predict(run.result, run.schema, run.panel)
        return np.stack([forecast.quantile(q) for q in QUANTILES])

    return quantiles


METHODS = {
    "own": lambda history, _: public_panels.own(history.y),
    "untrained": forecaster(max_steps=0),
    "default": forecaster(),
    "scratch": forecaster(start="scratch"),
    "chronos": pretrained_rivals.chronos,
    "timesfm": pretrained_rivals.timesfm,
    "sarimax110": pretrained_rivals.sarimax((1, 1, 0)),
    "sarimax111": pretrained_rivals.sarimax((1, 1, 1)),
}


def score(method, windows):
    """The mean over series, and the processors' seconds that a window takes."""
    start = time.process_time()
    found = [method(history, actual.shape[1]) for history, actual in windows]
    seconds = (time.process_time() - start) / len(windows)
    each = [
        public_panels.srps(h.y, actual, q) for (h, actual), q in zip(windows, found, strict=True)
    ]
    return f"{np.concatenate(each).mean():.3f} ({seconds:.1f} s)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--earlier", type=int, default=0, help="horizons before the last")
    parser.add_argument("--files", type=int, default=0, help="score so many samples of each set")
    parser.add_argument("--items", type=int, default=12, help="in each of those")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:4])
    arguments, table = parser.parse_args(), {}
    for name, panel in public_panels.load(arguments.data).items():
        windows = [public_panels.window(panel, arguments.earlier)]
        if arguments.files:
            order = np.random.default_rng(0).permutation(len(windows[0][1]))
            files = np.split(order[: arguments.files * arguments.items], arguments.files)
            windows = [public_panels.window(panel, arguments.earlier, rows) for rows in files]
        table[name] = {method: score(METHODS[method], windows) for method in arguments.methods}
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
