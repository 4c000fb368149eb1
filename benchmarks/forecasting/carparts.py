"""The car parts task of Damato et al. (arXiv 2502.19086): the last six months of whole series."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from shmoe.forecast import metrics

HORIZON = 6
QUANTILES = [*(np.arange(10, 20) / 20).tolist(), 0.99]


def load(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The history and the last months, of the complete series that sold before those."""
    sales = pd.read_csv(data / "carparts" / "carparts.csv", index_col=0).dropna().to_numpy(float)
    sales = sales[sales[:, :-HORIZON].any(1)]
    return sales[:, :-HORIZON], sales[:, -HORIZON:]


def as_frame(history: np.ndarray) -> pd.DataFrame:
    months = pd.date_range("1998-01-01", periods=history.shape[1], freq="MS")
    index = pd.MultiIndex.from_product([range(len(history)), months], names=["unique_id", "ds"])
    return pd.DataFrame({"y": history.ravel()}, index).reset_index()


def own_quantiles(history: np.ndarray) -> np.ndarray:
    """[quantiles, series, 1]."""
    return np.quantile(history, QUANTILES, axis=1, keepdims=True)


def _pinball(actual: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    return metrics.mean_pinball(actual, quantiles, QUANTILES).mean(1)


def scores(
    history: np.ndarray, actual: np.ndarray, mean: np.ndarray, quantiles: np.ndarray
) -> dict[str, float]:
    """`quantiles` is [quantiles, series, months]. SRPS scales each series' pinball loss by that of
    its own quantiles on its history."""
    loss = _pinball(actual, quantiles)
    return {
        "RMSSE": metrics.rmsse(actual, mean, history),
        "RMSE": metrics.rmse(actual, mean),
        "Pinball": loss.mean(),
        "SRPS": (loss / _pinball(history, own_quantiles(history))).mean(),
    }
