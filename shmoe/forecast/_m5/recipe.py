"""M5's inputs and settings. Training and prediction are the Forecaster's own."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd
import torch

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._m5 import alignment
from shmoe.forecast._m5.data import HIERARCHY, HORIZON, M5Data
from shmoe.forecast.settings import Settings
from shmoe.nn.distribution import HurdleNegativeBinomial

SETTINGS = Settings(
    h=HORIZON,
    input_size=56,
    max_steps=4000,
    self_attention=False,
    learning_rate=8e-3,
    feature_set=1,
    outliers="keep",
)
ENSEMBLE = 3
WEIGHT_DAYS = 364


class Model(Protocol):
    def predict_panel(self, panel: Panel) -> HurdleNegativeBinomial: ...


def _categorical(labels: pd.Series) -> Column:
    codes, categories = pd.factorize(labels)
    return Column(codes.astype(np.int32), list(categories))


def _crossed(groups: pd.Series, days: np.ndarray) -> Column:
    """A category for each group and kind of day. Its embedding learns that group's own pattern
    far sooner than the network would find the interaction."""
    (group, names), kinds = pd.factorize(groups), int(days.max()) + 1
    labels = [f"{name}/{kind}" for name in names for kind in range(kinds)]
    return Column((kinds * group[:, None] + days).astype(np.int16), labels)


def _group_level(y: np.ndarray, keys: pd.Series) -> Column:
    """Each day's mean sales over the group's series that are on sale."""
    group = pd.factorize(keys)[0]
    return Column(pd.DataFrame(y).groupby(group).mean().to_numpy(np.float32)[group] + 0.1)


def _weights(y: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """By origin. WRMSSE weighs series by dollar sales, so training leans the same way. It goes by
    the days before the origin: later ones would favour the windows that went on to sell well."""
    weights = np.empty_like(y)
    for rows in np.array_split(np.arange(len(y)), 1 + y.size // 2**22):
        year = pd.DataFrame((y[rows] * prices[rows]).T).rolling(WEIGHT_DAYS, min_periods=1)
        weights[rows] = (year.mean().shift().fillna(0).to_numpy().T + 0.3) ** 0.75
    return weights


def build_panel(data: M5Data, cutoff: int, item_level: bool = True) -> Panel:
    """The sales through d_cutoff, with prices and the calendar 28 days further."""
    days, series = data.days_through(cutoff), data.series
    known = slice(days + HORIZON)
    prices, calendar = data.prices[:, known], data.calendar.iloc[known]
    y = np.where(np.isnan(prices[:, :days]), np.nan, data.sales[:, :days])
    dates, snap = calendar["date"].dt, data.snap()[:, known]
    event = _categorical(calendar["event_name_1"].fillna("none"))
    store_department = series["store_id"] + "/" + series["dept_id"]
    static = {key: series[key] for key in ("dept_id", "store_id")}
    return Panel(
        ids=pd.Index(series["id"]),
        frequency=Frequency("day"),
        grid=pd.DatetimeIndex(calendar["date"][:days]),
        stop=np.full(len(y), days),
        y=y,
        future={
            "price": Column(prices),
            "snap": Column(snap, ["no", "yes"]),
            "snap by department": _crossed(store_department, snap),
            "weekday": _crossed(
                series["store_id"] + "/" + series["cat_id"], dates.day_of_week.to_numpy()
            ),
            "part of month": _crossed(
                series["state_id"] + "/" + series["cat_id"],
                np.minimum((dates.day.to_numpy() - 1) // 3, 9),
            ),
            "event": Column(np.broadcast_to(event.values, prices.shape), event.categories),
        },
        past={"item level": _group_level(y, series["item_id"])} if item_level else {},
        static={k: _categorical(v) for k, v in {**static, "store_dept": store_department}.items()},
        weight=_weights(y, prices[:, :days]),
        labels=series[HIERARCHY],
    )


def forecast(model: Model, panel: Panel) -> HurdleNegativeBinomial:
    """The network's forecast, with no chance of a sale on a day that has no price."""
    result = model.predict_panel(panel)
    unlisted = torch.from_numpy(np.isnan(panel.future["price"].values[:, panel.periods :]))
    return HurdleNegativeBinomial(
        result.logits.masked_fill(unlisted, -np.inf), result.mu, result.alpha
    )


def combine(
    forecasts: list[HurdleNegativeBinomial], groups: alignment.Groups | None
) -> HurdleNegativeBinomial:
    """The first forecast, moved to the mean of all, and then into line with the groups' totals."""
    mean = np.mean([each.mean.numpy() for each in forecasts], axis=0)
    if groups:
        mean = alignment.aligned(mean, groups.codes, groups.totals)
    return alignment.with_mean(forecasts[0], mean)
