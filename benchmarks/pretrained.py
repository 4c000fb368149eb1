"""The pretrained network against training from scratch, on whole public sets and on small files.

python -m benchmarks.pretrained DATA [--earlier N] [--methods ...]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import shmoe
from benchmarks import public_panels
from benchmarks.carparts import QUANTILES
from shmoe.forecast._model import prediction
from shmoe.forecast._training.tuning import new_run

SMALL = 12  # items a file


def forecaster(**options):
    def quantiles(history, h):
        """As `fit` and `predict` give them, without learning the totals' errors."""
        run = new_run(history, shmoe.Forecaster(h, progress=False, **options).settings)
        run.run()
        forecast = prediction.predict(run.result, run.schema, run.panel)
        return np.stack([prediction.quantile(forecast, q) for q in QUANTILES])

    return quantiles


def chronos(history, h):
    import torch
    from chronos import Chronos2Pipeline

    if not hasattr(chronos, "model"):
        chronos.model = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    series = list(torch.from_numpy(history.y))
    found, _ = chronos.model.predict_quantiles(
        series, prediction_length=h, quantile_levels=QUANTILES
    )
    return torch.cat(found).permute(2, 0, 1).clamp(min=0).round().numpy()


METHODS = {
    "own": lambda history, _: public_panels.own(history.y),
    "untrained": forecaster(max_steps=0),
    "tuned": forecaster(start="pretrained"),
    "scratch": forecaster(start="scratch"),
    "chronos": chronos,  # needs the chronos-forecasting package
}


def score(method, windows):
    """The mean over series, and the seconds that a window takes."""
    start = time.perf_counter()
    found = [method(history, actual.shape[1]) for history, actual in windows]
    seconds = (time.perf_counter() - start) / len(windows)
    each = [
        public_panels.srps(h.y, actual, q) for (h, actual), q in zip(windows, found, strict=True)
    ]
    return f"{np.concatenate(each).mean():.3f} ({seconds:.1f} s)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--earlier", type=int, default=0, help="horizons before the last")
    parser.add_argument(
        "--files", type=int, default=0, help=f"score so many files of {SMALL} items"
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:4])
    arguments, table = parser.parse_args(), {}
    for name, panel in public_panels.load(arguments.data).items():
        windows = [public_panels.window(panel, arguments.earlier)]
        if arguments.files:
            order = np.random.default_rng(0).permutation(len(windows[0][1]))
            files = order[: arguments.files * SMALL].reshape(-1, SMALL)
            windows = [public_panels.window(panel, arguments.earlier, rows) for rows in files]
        table[name] = {method: score(METHODS[method], windows) for method in arguments.methods}
    print(pd.DataFrame(table).T.to_string())


if __name__ == "__main__":
    main()
