"""The public data sets as panels without covariates, and a scaled quantile loss on them."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.forecasting.carparts import QUANTILES
from shmoe.forecast import metrics
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Panel

HORIZONS = {"day": 28, "week": 8, "month": 6}
M5_SERIES = 2000


def _panel(table, unit):
    y, ids = table.to_numpy(np.float32), pd.RangeIndex(len(table))
    return Panel(ids, Frequency(unit), table.columns, np.full(len(y), y.shape[1]), y)


def _read(path):
    table = pd.read_csv(path, index_col=0)
    return table.set_axis(pd.DatetimeIndex(table.columns), axis=1)


def _m5(data):
    table = pd.read_csv(data / "m5" / "sales_train_evaluation.csv.gz").filter(regex=r"^d_\d")
    days = [int(name[2:]) - 1 for name in table]
    dates = pd.Timestamp("2011-01-29") + pd.to_timedelta(days, "D")
    return table.sample(M5_SERIES, random_state=0).set_axis(dates, axis=1)


def load(data: Path):
    """By name. Weeks end with the last day, and count an absent date as no sale."""
    daily = {"M5": _m5(data), "Pasta": _read(data / "pasta" / "pasta.csv")}
    daily["Online"] = _read(data / "online" / "online.csv.gz")
    panels = {}
    for name, table in daily.items():
        table = table.reindex(columns=pd.date_range(table.columns[0], table.columns[-1]))
        whole = table.iloc[:, table.shape[1] % 7 :]
        weeks = np.nansum(whole.to_numpy().reshape(len(table), -1, 7), 2)
        panels[name] = _panel(table, "day")
        panels[f"{name}, weekly"] = _panel(pd.DataFrame(weeks, columns=whole.columns[::7]), "week")
    return panels | {
        "Car parts": _panel(_read(data / "carparts" / "carparts.csv").dropna(), "month")
    }


def window(panel, earlier=0, rows=slice(None)):
    """The history, and the horizon that ends so many horizons before the last period. Only series
    that have sold count."""
    h = HORIZONS[panel.frequency.unit]
    end = panel.periods - (earlier + 1) * h
    y = panel.y[np.nanstd(panel.y[:, :end], axis=1) > 0][rows]
    history = Panel(
        pd.RangeIndex(len(y)), panel.frequency, panel.grid[:end], np.full(len(y), end), y[:, :end]
    )
    return history, y[:, end : end + h]


def own(history):
    return np.nanquantile(history, QUANTILES, axis=1, keepdims=True)


def srps(history, actual, quantiles):
    """Each series' pinball loss over that of its own quantiles on its history."""

    def loss(values, found):
        return np.nanmean(metrics.mean_pinball(values, found, QUANTILES), axis=1)

    return loss(actual, quantiles) / loss(history, own(history))
