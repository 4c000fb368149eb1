"""M5's inputs, and how its forecasts are joined. The Forecaster trains and predicts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._m5 import alignment
from shmoe.forecast._m5.data import HIERARCHY, HORIZON, M5Data
from shmoe.forecast._model.counts import Counts
from shmoe.forecast.settings import Settings

# Tunings of one network share its errors in a sum's level, so an ensemble's members differ in kind.
KINDS: dict[str, dict[str, Any]] = {
    "pretrained": {},
    "anchored": {"start": "scratch", "max_steps": 1000},
    "short-range": {"feature_set": 1, "long_range": False, "max_steps": 1000},
}
ENSEMBLE = len(KINDS)
WEIGHT_DAYS = 364


class Model(Protocol):
    def predict_panel(self, panel: Panel) -> Counts: ...


class Member(NamedTuple):
    kind: str
    settings: Settings
    panel: Panel


def categorical(labels: pd.Series) -> Column:
    codes, categories = pd.factorize(labels)
    return Column(codes.astype(np.int32), list(categories))


def weights(panel: Panel) -> np.ndarray:
    """By origin. WRMSSE weighs series by dollar sales, so training leans the same way. It goes by
    the days before the origin: later ones would favour the windows that went on to sell well."""
    y, prices = panel.y, panel.future["price"].values[:, : panel.periods]
    found = np.empty_like(y)
    for rows in np.array_split(np.arange(len(y)), 1 + y.size // 2**22):
        year = pd.DataFrame((y[rows] * prices[rows]).T).rolling(WEIGHT_DAYS, min_periods=1)
        found[rows] = (year.mean().shift().fillna(0).to_numpy().T + 0.3) ** 0.75
    return found


def plain_panel(data: M5Data, cutoff: int) -> Panel:
    """The sales through d_cutoff, with prices and the calendar 28 days further. It holds what a
    user's frame could."""
    days, series = data.days_through(cutoff), data.series
    known = slice(days + HORIZON)
    prices, calendar = data.prices[:, known], data.calendar.iloc[known]
    event = categorical(calendar["event_name_1"].fillna("none"))
    return Panel(
        ids=pd.Index(series["id"]),
        frequency=Frequency("day"),
        grid=pd.DatetimeIndex(calendar["date"][:days]),
        stop=np.full(len(series), days),
        y=np.where(np.isnan(prices[:, :days]), np.nan, data.sales[:, :days]),
        future={
            "price": Column(prices),
            "snap": Column(data.snap()[:, known], ["no", "yes"]),
            "event": Column(np.broadcast_to(event.values, prices.shape), event.categories),
        },
        static={key: categorical(series[key]) for key in ("dept_id", "store_id")},
        labels=series[HIERARCHY],
    )


def with_seasons(panel: Panel, codes: np.ndarray, factors: np.ndarray) -> Panel:
    """With the groups' calendar `factors` [G, days], which end with the horizon, in the place of
    SNAP and the events. A factor of 0 is a closed day."""
    days = panel.periods
    own = factors[:, -(days + HORIZON) :].astype(np.float32)[codes]
    is_shut = own == 0
    return replace(
        panel,
        y=np.where(is_shut[:, :days], np.nan, panel.y),
        future={"price": panel.future["price"], "season": Column(np.where(is_shut, np.nan, own))},
        weight=weights(panel),
        closed=is_shut[:, days:],
    )


def resampled(panel: Panel, seed: int) -> Panel:
    """A tuning's windows do not depend on its seed, so a kind's further members get random
    weights on the series."""
    luck = np.random.default_rng(seed).standard_exponential(len(panel.y), np.float32)
    return replace(panel, weight=luck if panel.weight is None else luck[:, None] * panel.weight)


def member(settings: Settings, panel: Panel, number: int) -> Member:
    """Of an ensemble, which takes the kinds in turn. A user who chose a network or its steps gets
    only that."""
    is_chosen = settings.given or settings.start != "pretrained" or settings.max_steps is not None
    kinds = {settings.start: {}} if is_chosen else KINDS
    kind, seed = list(kinds)[number % len(kinds)], settings.seed + number
    own = settings.replace(**kinds[kind], seed=seed)
    return Member(kind, own, resampled(panel, seed) if number >= len(kinds) else panel)


def forecast(model: Model, panel: Panel) -> Counts:
    """The network's forecast, with no chance of a sale on a day that has no price."""
    unlisted = np.isnan(panel.future["price"].values[:, panel.periods :])
    return model.predict_panel(panel).closed(unlisted)


def combine(forecasts: list[Counts], groups: alignment.Groups | None) -> Counts:
    """The first forecast, moved to the mean of all, and then into line with the groups' totals."""
    mean = np.mean([each.mean.numpy() for each in forecasts], axis=0)
    if groups:
        mean = alignment.aligned(mean, groups.codes, groups.totals)
    return alignment.with_mean(forecasts[0], mean)
