"""Car parts in neuralforecast and GluonTS, with shmoe's likelihood and with their own.

After `make test-libraries`:

    .venv/libraries/bin/python -m benchmarks.forecasting.hosted_losses DATA
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from gluonts.torch import DeepAREstimator
from gluonts.torch.distributions import NegativeBinomialOutput
from lightning import seed_everything
from neuralforecast import NeuralForecast, models
from neuralforecast.losses.pytorch import DistributionLoss

from benchmarks.forecasting import carparts
from benchmarks.forecasting.carparts import HORIZON, QUANTILES
from shmoe.integrations.gluonts import HurdleNBOutput
from shmoe.integrations.neuralforecast import HurdleNBLoss

CONTEXT, STEPS, SEEDS, DRAWS = 18, 500, (1, 2, 3), 1000
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
Forecast = tuple[np.ndarray, np.ndarray]  # the mean and the quantiles


def in_neuralforecast(name: str, history: np.ndarray, ours: bool, seed: int) -> Forecast:
    own = DistributionLoss("NegativeBinomial", quantiles=QUANTILES, num_samples=DRAWS)
    loss = HurdleNBLoss(quantiles=QUANTILES) if ours else own
    options = {"loss": loss, "max_steps": STEPS, "windows_batch_size": 256, "random_seed": seed}
    if name == "DeepAR":
        options["trajectory_samples"] = 1 if ours else DRAWS  # our quantiles are exact
    forecaster = NeuralForecast([getattr(models, name)(HORIZON, CONTEXT, **options, **QUIET)], "MS")
    forecaster.fit(carparts.as_frame(history))
    columns = forecaster.predict().iloc[:, 2:].to_numpy().T.reshape(-1, len(history), HORIZON)
    return columns[0], columns[1:]


def in_gluonts(name: str, history: np.ndarray, ours: bool, seed: int) -> Forecast:
    seed_everything(seed, verbose=False)
    dataset = [{"start": pd.Period("1998-01", "M"), "target": y} for y in history]
    with tempfile.TemporaryDirectory() as folder:
        predictor = DeepAREstimator(
            "M",
            HORIZON,
            CONTEXT,
            distr_output=HurdleNBOutput() if ours else NegativeBinomialOutput(),
            num_parallel_samples=DRAWS // 2,
            trainer_kwargs={"max_epochs": STEPS // 50, "default_root_dir": folder, **QUIET},
        ).train(dataset)
    draws = np.array([f.samples for f in predictor.predict(dataset, num_samples=DRAWS // 2)])
    return draws.mean(1), np.quantile(draws, QUANTILES, axis=1, method="inverted_cdf")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    history, actual = carparts.load(parser.parse_args().data)
    hosts = [(in_neuralforecast, "NHITS"), (in_neuralforecast, "DeepAR"), (in_gluonts, "DeepAR")]
    for (run, name), ours in itertools.product(hosts, (True, False)):
        runs = [carparts.scores(history, actual, *run(name, history, ours, s)) for s in SEEDS]
        table = pd.DataFrame(runs).agg(["mean", "min", "max"]).round(3)
        print(f"{run.__name__}, {name}, {'hurdle' if ours else 'their own'}\n{table}", flush=True)


if __name__ == "__main__":
    main()
