import argparse
import shlex

import numpy as np
import pandas as pd

import shmoe
from shmoe.commands import common, forecast, reading
from shmoe.forecast._data.frames import history_frame, to_panel
from shmoe.forecast._training.run import Run
from shmoe.forecast.settings import Settings

# Small enough to train in a fraction of a second.
QUICK = {
    "h": 7,
    "max_steps": 8,
    "batch_size": 16,
    "input_size": 14,
    "progress": False,
    "device": "cpu",
}
MEAN = "SwitchHurdle"


def quick(**options):
    return shmoe.Forecaster(**{**QUICK, **options})


def trainer_of(df, settings):
    return Run(to_panel(df, None, settings)[0], settings).trainer


def long_frame(series, start="2024-01-01", freq="D"):
    parts = [
        pd.DataFrame(
            {"unique_id": name, "ds": pd.date_range(start, periods=len(y), freq=freq), "y": y}
        )
        for name, y in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def sales(ids=("a", "b", "c"), periods=60, **options):
    """With a numeric and a categorical covariate of each kind."""
    rng = np.random.default_rng(0)
    df = long_frame({name: rng.poisson(1 + i, periods) for i, name in enumerate(ids)}, **options)
    return df.assign(
        price=rng.uniform(1, 3, len(df)).round(2),
        event=rng.choice(["none", "fair"], len(df)),
        visits=rng.normal(size=len(df)),
        weather=rng.choice(["rain", "sun"], len(df)),
        size=np.repeat(np.arange(len(ids)), periods),
        shelf=np.repeat([f"shelf{i % 2}" for i in range(len(ids))], periods),
    )


COVARIATES = {
    "futr_exog_list": ["price", "event"],
    "hist_exog_list": ["visits", "weather"],
    "stat_exog_list": ["size", "shelf"],
}


def plan(model, df=None):
    return model.make_future_dataframe(df).assign(price=2.0, event="none")


def write_file(folder, table, sep=","):
    path = folder / "sales.csv"
    text = table if isinstance(table, str) else table.to_csv(index=False, sep=sep)
    path.write_text(text, encoding="utf-8")
    return path


def read_file(folder, table, flags="", sep=","):
    """What `shmoe forecast` would train on, as series by periods."""
    forecast.add_arguments(parser := argparse.ArgumentParser())
    args = parser.parse_args([str(write_file(folder, table, sep)), *shlex.split(flags)])
    model = shmoe.Forecaster.from_settings(common.with_arguments(Settings(duplicates="sum"), args))
    found = reading.read(args, model, reading.options_of(args, model), {})
    panel = reading.hand_over(args, model, found).panel
    rows = history_frame(panel, panel.periods).astype({"unique_id": str})
    table = rows.pivot(index="unique_id", columns="ds", values="y").reindex(columns=panel.grid)
    return table.rename_axis(index=None, columns=None)
