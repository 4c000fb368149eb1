"""The paper's rivals on one M5 window. Needs the `rivals` extra.

    python -m benchmarks.forecasting.m5.rivals DIR [--models TFT Croston ...] [--minutes 10]

Each model writes its forecast to runs/rivals/NAME.npy and prints one table row.
"""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.forecasting.m5.clock import busy_minutes
from shmoe.forecast import metrics
from shmoe.forecast._m5.data import HIERARCHY, HORIZON, M5Data, load_m5
from shmoe.forecast._m5.scoring import wrmsse

CONTEXT = 56
NEURAL = ["TFT", "DeepAR", "PatchTST", "TSMixerx"]


def covariates(data: M5Data) -> dict[str, np.ndarray]:
    """Known-future inputs, each broadcastable to [S, days]."""
    dates = data.calendar["date"].dt
    log_price = pd.DataFrame(np.log(data.prices)).ffill(axis=1).bfill(axis=1).fillna(0)
    return {
        "log_price": log_price.to_numpy(),
        "snap": data.snap(),
        "event": data.calendar["event_name_1"].notna().to_numpy(),
        "week_sin": np.sin(2 * np.pi * dates.day_of_week.to_numpy() / 7),
        "week_cos": np.cos(2 * np.pi * dates.day_of_week.to_numpy() / 7),
        "day": dates.day.to_numpy() / 31,
    }


def long_frame(data: M5Data, columns: dict[str, np.ndarray], days: slice) -> pd.DataFrame:
    dates = data.calendar["date"].to_numpy()[days]
    n = len(data.series)
    frame = {"unique_id": np.repeat(np.arange(n), len(dates)), "ds": np.tile(dates, n)}
    for name, values in columns.items():
        frame[name] = np.broadcast_to(values[..., days], (n, len(dates))).astype("f4").ravel()
    return pd.DataFrame(frame)


class CosineByClock(torch.optim.lr_scheduler.LambdaLR):
    """Anneals over a time budget, so that a model stopped by the clock ends on a small step."""

    def __init__(self, optimizer: torch.optim.Optimizer, minutes: float) -> None:
        start = busy_minutes()

        def factor(_: int) -> float:
            return 0.51 + 0.49 * math.cos(math.pi * min(1, (busy_minutes() - start) / minutes))

        super().__init__(optimizer, factor)


def neural(name: str, data: M5Data, days: int, minutes: float) -> np.ndarray:
    from neuralforecast import NeuralForecast, models
    from neuralforecast.losses.pytorch import MSE, DistributionLoss
    from pytorch_lightning import Callback

    class StopAtDeadline(Callback):
        def on_train_start(self, *_: Any) -> None:
            self.deadline = busy_minutes() + minutes

        def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
            trainer.should_stop = busy_minutes() > self.deadline

    class ExactMean(DistributionLoss):
        """Reports the distribution's own mean, where the base class averages random draws."""

        def sample(self, distr_args: Any, num_samples: int | None = None) -> Any:
            samples, _, quantiles = super().sample(distr_args, num_samples=1)
            return samples, self.get_distribution(distr_args).mean.unsqueeze(-1), quantiles

    class TSMixerx(models.TSMixerx):
        """One set of weights for all series: mixing 30,490 of them does not fit in memory."""

        MULTIVARIATE = False

        def forward(self, batch: dict[str, Any]) -> torch.Tensor:
            return super().forward({**batch, "futr_exog": batch["futr_exog"].mT.unsqueeze(-1)})

    future = {} if name == "PatchTST" else covariates(data)
    static = data.series[["store_id", "dept_id"]].apply(lambda c: pd.factorize(c)[0] / c.nunique())
    if name == "DeepAR":  # TFT runs one network per column, so it takes the codes instead
        static = pd.get_dummies(data.series[["store_id", "dept_id"]], dtype="f4")
    counts = {
        "loss": ExactMean("NegativeBinomial", level=[80]),
        "scaler_type": "minmax",
        "futr_exog_list": list(future),
        "stat_exog_list": list(static),
    }
    kind, options = {
        "TFT": (models.TFT, {**counts, "hidden_size": 32, "learning_rate": 3e-3}),
        "DeepAR": (
            models.DeepAR,
            {**counts, "lstm_hidden_size": 64, "h_train": HORIZON, "learning_rate": 3e-3},
        ),
        "PatchTST": (models.PatchTST, {"loss": MSE(), "hidden_size": 64, "n_heads": 4}),
        "TSMixerx": (TSMixerx, {"loss": MSE(), "n_series": 1, "futr_exog_list": list(future)}),
    }[name]
    model = kind(
        h=HORIZON,
        input_size=CONTEXT,
        max_steps=10**6,
        callbacks=[StopAtDeadline()],
        val_check_steps=10**6,
        batch_size=32,
        windows_batch_size=128,
        valid_batch_size=256,
        inference_windows_batch_size=256,
        lr_scheduler=CosineByClock,
        lr_scheduler_kwargs={"minutes": minutes},
        gradient_clip_val=1.0,
        enable_progress_bar=False,
        enable_model_summary=False,
        logger=False,
        alias=name,
        **{"learning_rate": 1e-3, **options},
    )
    history = {"y": data.sales, "available_mask": ~np.isnan(data.prices), **future}
    forecaster = NeuralForecast([model], freq="D")
    forecaster.fit(
        long_frame(data, history, slice(days)),
        static_df=static.assign(unique_id=np.arange(len(static))),
    )
    result = forecaster.predict(futr_df=long_frame(data, future, slice(days, days + HORIZON)))
    return result.sort_values(["unique_id", "ds"])[name].to_numpy().reshape(-1, HORIZON)


def croston(data: M5Data, days: int) -> np.ndarray:
    from statsforecast.models import CrostonClassic

    model = CrostonClassic()
    launch = np.argmax(~np.isnan(data.prices[:, :days]), axis=1)
    histories = (y[start:days].astype("f8") for y, start in zip(data.sales, launch, strict=True))
    return np.stack([model.forecast(y, h=HORIZON)["mean"] for y in histories])


def tweedie_lightgbm(data: M5Data, days: int, minutes: float) -> np.ndarray:
    """One direct model for all 28 steps, on features known at each weekly origin."""
    import lightgbm

    rng = np.random.default_rng(0)
    sales = np.where(np.isnan(data.prices[:, :days]), np.nan, data.sales[:, :days])
    static = {key: pd.factorize(data.series[key])[0][:, None] for key in HIERARCHY[:-1]}
    known = covariates(data) | {"event": pd.factorize(data.calendar["event_type_1"])[0] + 1}

    def features(origin: int) -> np.ndarray:
        past = pd.DataFrame(sales[:, :origin])
        columns = [past.iloc[:, -span:].mean(axis=1) for span in (1, 3, 7, 14, 28, 56, 112, 364)]
        columns += [past.iloc[:, -CONTEXT:].std(axis=1), past.iloc[:, -28:].gt(0).sum(axis=1)]
        weekdays = np.nan_to_num(sales[:, origin - CONTEXT : origin]).reshape(-1, 8, 7).mean(1)
        ahead, price = slice(origin, origin + HORIZON), known["log_price"]
        parts = [
            *static.values(),
            *(column.to_numpy()[:, None] for column in columns),
            *(values[..., ahead] for values in known.values()),
            price[:, ahead] - price[:, origin - 1 : origin],
            price[:, ahead] - price[:, :origin].mean(axis=1, keepdims=True),
            np.tile(weekdays, 4),
            np.arange(HORIZON),
        ]
        return np.stack(np.broadcast_arrays(*parts), axis=-1, dtype="f4").reshape(-1, len(parts))

    x, y = [], []
    for origin in range(days - HORIZON, CONTEXT - 1, -7):
        target = sales[:, origin : origin + HORIZON].ravel()
        keep = ~np.isnan(target) & (rng.random(len(target)) < 0.1)
        x.append(features(origin)[keep])
        y.append(target[keep])
    deadline = busy_minutes() + minutes

    def stop_at_deadline(env: Any) -> None:
        if busy_minutes() > deadline:
            raise lightgbm.callback.EarlyStopException(env.iteration, [])

    parameters = {
        "objective": "tweedie",
        "tweedie_variance_power": 1.1,
        "learning_rate": 0.05,
        "num_leaves": 255,
        "min_data_in_leaf": 255,
        "feature_fraction": 0.7,
        "num_threads": torch.get_num_threads(),
        "verbosity": -1,
    }
    table = lightgbm.Dataset(
        np.concatenate(x), np.concatenate(y), categorical_feature=list(range(len(static)))
    )
    booster = lightgbm.train(parameters, table, 400, callbacks=[stop_at_deadline])
    return booster.predict(features(days)).reshape(-1, HORIZON)


def main() -> None:
    names = [*NEURAL, "Croston", "LightGBM"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dir")
    parser.add_argument("--models", nargs="+", choices=names, default=names)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--cutoff", type=int, default=1913)
    parser.add_argument("--out", type=Path, default=Path("runs/rivals"))
    args = parser.parse_args()

    data = load_m5(args.dir)
    days, actual = data.days_through(args.cutoff), data.actuals(args.cutoff)
    if actual is None:
        parser.error(f"the files hold no 28 days after d_{args.cutoff}")
    args.out.mkdir(parents=True, exist_ok=True)
    print("| Model | WRMSSE | RMSE | MASE | Bias | Minutes |\n|---|---|---|---|---|---|")
    for name in args.models:
        start = busy_minutes()
        if name in NEURAL:
            forecast = neural(name, data, days, args.minutes)
        elif name == "LightGBM":
            forecast = tweedie_lightgbm(data, days, args.minutes)
        else:
            forecast = croston(data, days)
        forecast = np.where(np.isnan(data.prices[:, days : days + HORIZON]), 0, forecast.clip(0))
        np.save(args.out / f"{name}.npy", forecast)
        print(
            f"| {name} | {wrmsse(data, args.cutoff, forecast):.4f} "
            f"| {metrics.rmse(actual, forecast):.3f} "
            f"| {metrics.mase(actual, forecast, data.sales[:, :days]):.3f} "
            f"| {metrics.bias(actual, forecast):+.1%} | {busy_minutes() - start:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
