"""Brings the items' distributions into line with a forecast of each store and department."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from shmoe.forecast._data.labels import adder
from shmoe.forecast._m5 import seasons
from shmoe.forecast._m5.data import GROUP, HORIZON, M5Data
from shmoe.forecast._model.counts import Counts
from shmoe.nn.distribution import hurdle_mean

# The regression's, of a group's shape and level. The network is given the same calendar, so it has
# nothing to add to the shape. Their levels are averaged.
SHARES = 1.0, 0.5
LEAST_DAYS = 330  # the shortest history that it has been seen to help on
MOST_LOG_SCALE = 16.0


def history_days(data: M5Data, cutoff: int) -> int:
    return data.days_through(cutoff) + (0 if data.earlier is None else len(data.earlier.calendar))


class Groups(NamedTuple):
    """Each store and department, as its own history suggests it."""

    codes: np.ndarray  # [S]
    totals: np.ndarray  # [G, 28]
    errors: np.ndarray  # [G, n]: as `Regression.errors`


def group_totals(data: M5Data, cutoff: int) -> tuple[np.ndarray, np.ndarray]:
    """Each series' group, and the groups' totals [G, days] from the earliest day."""
    codes, groups = pd.MultiIndex.from_frame(data.series[GROUP]).factorize()
    sales = pd.DataFrame(data.sales[:, : data.days_through(cutoff)], copy=False)
    totals = sales.groupby(codes).sum().to_numpy(float)
    if data.earlier is not None:
        totals = np.hstack([data.earlier.totals.reindex(groups), totals])
    return codes, totals


def regress(
    data: M5Data, codes: np.ndarray, totals: np.ndarray, ahead: int = HORIZON
) -> tuple[Groups, np.ndarray]:
    """Of `group_totals`, or their first days. Also the calendar's factors [G, days + ahead]."""
    parts = [data.calendar] if data.earlier is None else [data.earlier.calendar, data.calendar]
    days = totals.shape[1] + ahead
    calendar = pd.concat(parts, ignore_index=True)[: days - seasons.EVENT_DAYS[0]]
    names = calendar.filter(like="event_name_").to_numpy(object)
    kinds = pd.unique(names[pd.notna(names)])
    events = (np.where(pd.isna(names), "", names)[..., None] == kinds).any(1)

    dates, found = pd.DatetimeIndex(calendar["date"]), []
    states = data.series["state_id"].groupby(codes).first()
    for state, own in states.groupby(states).indices.items():
        snap = calendar[f"snap_{state}"].to_numpy(float)
        fit = seasons.Regression(totals[own], dates, snap, events)
        found.append((own, fit.forecast(HORIZON), fit.errors(HORIZON), fit.factors[:, :days]))
    rows, *results = (np.concatenate(part) for part in zip(*found, strict=True))
    forecast, errors, factors = (result[np.argsort(rows)] for result in results)
    return Groups(codes, forecast, errors), factors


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


def with_mean(forecast: Counts, mean: np.ndarray) -> Counts:
    """As with the head's own scale, one factor multiplies mu and the odds of a sale."""
    (logits, mu, alpha, least), wanted = forecast.parameters, torch.tensor(mean)
    least = (least * wanted / forecast.mean).nan_to_num().floor()
    wanted -= least
    shift, step = torch.zeros_like(mu), MOST_LOG_SCALE / 2
    for _ in range(25):
        shift += step * (wanted - hurdle_mean(logits + shift, mu * shift.exp(), alpha)).sign()
        step /= 2
    logits = logits.masked_fill(wanted == 0, -np.inf)
    return Counts(logits + shift, mu * shift.exp(), alpha, least)
