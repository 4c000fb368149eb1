"""Other ways to a whole horizon's total, for totals.py. Needs the `rivals` extra."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.losses.pytorch import DistributionLoss, MQLoss
from neuralforecast.models import NHITS
from scipy import stats
from statsforecast.models import CrostonClassic

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._scoring.backtest import Window
from shmoe.forecast._scoring.calibration import PATHS

STEPS = 1000
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}


def safety_stock(window: Window, levels: list[float]) -> np.ndarray:
    """Croston's mean, plus z times its one-step error times the root of the lead time."""
    moments = []
    for row in window.history.y:
        y = row[~np.isnan(row)].astype(float)
        result = CrostonClassic().forecast(y, h=1, fitted=True)
        moments.append((result["mean"][0], np.nanmean((y - result["fitted"]) ** 2)))
    mean, variance = np.nan_to_num(moments).T * (~np.isnan(window.actual)).sum(1)
    return (mean + stats.norm.ppf(levels)[:, None] * np.sqrt(variance)).clip(0)


def _frame(panel: Panel, first: int, end: int) -> pd.DataFrame:
    """Numbered periods, with the sales if they lie in the history."""
    columns = {name: column.values for name, column in panel.future.items()}
    if end <= panel.periods:
        columns |= {"y": panel.y, "available_mask": ~np.isnan(panel.y)}
    rows, periods = np.indices((len(panel.y), end - first)).reshape(2, -1)
    values = {k: np.nan_to_num(v[:, first:end].astype("f4")).ravel() for k, v in columns.items()}
    return pd.DataFrame({"unique_id": rows, "ds": first + periods, **values})


def simulated(windows: list[Window], levels: list[float]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """NHITS with either loss, trained once as shmoe is, and both of `simulate`'s methods."""
    first, h = windows[0].history, windows[0].actual.shape[1]
    options = {"futr_exog_list": list(first.future), "max_steps": STEPS, "windows_batch_size": 128}
    losses = {
        "negative binomial": DistributionLoss("NegativeBinomial"),
        "quantiles": MQLoss(quantiles=[0.01, *np.arange(0.05, 1, 0.05).round(2), 0.99]),
    }
    for name, loss in losses.items():
        forecaster = NeuralForecast([NHITS(h, 2 * h, loss=loss, **options, **QUIET)], 1)
        forecaster.fit(_frame(first, 0, first.periods))
        for method in ("gaussian_copula", "schaake_shuffle"):
            found = []
            for window in windows:
                panel, end = window.history, window.history.periods
                frames = {"df": _frame(panel, 0, end), "futr_df": _frame(panel, end, end + h)}
                paths = forecaster.simulate(**frames, n_paths=PATHS, seed=0, method=method)
                draws = paths.sort_values(["sample_id", "unique_id", "ds"])["NHITS"].to_numpy()
                totals = (draws.reshape(PATHS, -1, h).clip(0) * ~np.isnan(window.actual)).sum(2)
                found.append(np.quantile(totals, levels, axis=0))
            yield f"NHITS, {name}, {method}", found


def quantiles(windows: list[Window], levels: list[float]) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each rival's name, and for each window its quantiles [levels, S] over the known periods."""
    yield "Croston, normal safety stock", [safety_stock(window, levels) for window in windows]
    yield from simulated(windows, levels)
