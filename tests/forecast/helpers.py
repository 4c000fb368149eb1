import numpy as np
import pandas as pd

import shmoe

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
