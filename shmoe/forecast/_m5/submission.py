"""Both tracks in Kaggle's layout, which has rows for two windows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._m5.data import DAY_COLUMNS, HORIZON
from shmoe.forecast._m5.scoring import LEVELS, QUANTILES, grouping

WINDOWS = {1913: "validation", 1941: "evaluation"}  # by cutoff


def check_cutoff(cutoff: int) -> None:
    if cutoff not in WINDOWS:
        raise InputError(f"Kaggle's windows follow d_1913 and d_1941, but --cutoff is {cutoff}")


def _both_windows(names: list[str], values: np.ndarray, cutoff: int) -> pd.DataFrame:
    """Kaggle scores each window alone, and wants rows for both. The other one's are 0."""
    parts = []
    for day, window in WINDOWS.items():
        part = pd.DataFrame(values * (day == cutoff), columns=DAY_COLUMNS)
        part.insert(0, "id", [f"{name}_{window}" for name in names])
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def means(series: pd.DataFrame, mean: np.ndarray, cutoff: int) -> pd.DataFrame:
    return _both_windows(list(series["item_id"] + "_" + series["store_id"]), mean, cutoff)


def quantiles(series: pd.DataFrame, by_level: list[np.ndarray], cutoff: int) -> pd.DataFrame:
    """With ids such as Total_X_0.005_validation, CA_1_X_... and CA_FOODS_1_001_..."""
    names = []
    for keys in LEVELS.values():
        labels = grouping(series, keys)[1]
        labels = labels[keys[::-1]] if keys == ["item_id", "state_id"] else labels
        for row in labels.to_numpy().tolist():
            first, second = [*(row or ["Total"]), "X"][:2]
            names += [f"{first}_{second}_{q:.3f}" for q in QUANTILES]
    values = np.concatenate(by_level).swapaxes(1, 2).reshape(-1, HORIZON)
    return _both_windows(names, values, cutoff)
