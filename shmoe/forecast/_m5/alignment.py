"""Brings the items' distributions into line with a forecast of each store and department."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from shmoe.forecast._m5 import seasons
from shmoe.forecast._m5.data import GROUP, HORIZON, M5Data
from shmoe.forecast._paths.sums import adder
from shmoe.nn.distribution import HurdleNegativeBinomial, hurdle_mean

SHARES = 0.7, 0.85  # the regression's, of a group's shape and level; the network has the rest
LEAST_DAYS = 330  # the shortest history that it has been seen to help on
MOST_LOG_SCALE = 16.0


def history_days(data: M5Data, cutoff: int) -> int:
    return data.days_through(cutoff) + (0 if data.earlier is None else len(data.earlier.calendar))


class Groups(NamedTuple):
    """Each store and department, as its own history suggests it."""

    codes: np.ndarray  # [S]
    totals: np.ndarray  # [G, 28]
    errors: np.ndarray  # [G, n]: as `Regression.errors`


def group_forecast(data: M5Data, cutoff: int) -> Groups:
    codes, groups = pd.MultiIndex.from_frame(data.series[GROUP]).factorize()
    days = data.days_through(cutoff)
    totals = pd.DataFrame(data.sales[:, :days], copy=False).groupby(codes).sum().to_numpy(float)
    calendar = data.calendar[: days + HORIZON - seasons.EVENT_DAYS[0]]
    if data.earlier is not None:
        totals = np.hstack([data.earlier.totals.reindex(groups), totals])
        calendar = pd.concat([data.earlier.calendar, calendar], ignore_index=True)
    names = calendar.filter(like="event_name_").to_numpy(object)
    kinds = pd.unique(names[pd.notna(names)])
    events = (np.where(pd.isna(names), "", names)[..., None] == kinds).any(1)

    dates, parts = pd.DatetimeIndex(calendar["date"]), []
    states = data.series["state_id"].groupby(codes).first()
    for state, own in states.groupby(states).indices.items():
        snap = calendar[f"snap_{state}"].to_numpy(float)
        regression = seasons.Regression(totals[own], dates, snap, events)
        parts.append((own, regression.forecast(HORIZON), regression.errors(HORIZON)))
    rows, ahead, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Groups(codes, ahead[np.argsort(rows)], errors[np.argsort(rows)])


def aligned(
    mean: np.ndarray, groups: np.ndarray, totals: np.ndarray, shares: tuple[float, float] = SHARES
) -> np.ndarray:
    """The means [S, h], scaled so that each group's sum moves towards its totals [G, h]."""

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(np.divide(a, b, out=np.ones_like(a), where=b > 0))

    sums = adder(groups) @ mean
    totals = totals * (sums > 0)  # a day with nothing on sale stays empty
    level = ratio(totals.sum(1, keepdims=True), sums.sum(1, keepdims=True))
    shape = ratio(totals, level * sums)
    factor = (1 + shares[0] * (shape - 1)) * (1 + shares[1] * (level - 1))
    return np.asarray(mean * factor[groups], np.float32)


def with_mean(forecast: HurdleNegativeBinomial, mean: np.ndarray) -> HurdleNegativeBinomial:
    """As with the head's own scale, one factor multiplies mu and the odds of a sale."""
    logits, mu, alpha, wanted = forecast.logits, forecast.mu, forecast.alpha, torch.tensor(mean)
    shift, step = torch.zeros_like(mu), MOST_LOG_SCALE / 2
    for _ in range(25):
        shift += step * (wanted - hurdle_mean(logits + shift, mu * shift.exp(), alpha)).sign()
        step /= 2
    return HurdleNegativeBinomial(logits + shift, mu * shift.exp(), alpha, validate_args=False)
