"""Inputs and settings for a network that learns M5 from scratch, as the ablations' networks do,
and as those did that `shmoe m5` saved up to format version 3."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._m5 import recipe
from shmoe.forecast._m5.data import HORIZON, M5Data
from shmoe.forecast.settings import Settings

SETTINGS = Settings(
    h=HORIZON,
    input_size=56,
    max_steps=4000,
    self_attention=False,
    learning_rate=8e-3,
    feature_set=1,
    outliers="keep",
)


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


def build_panel(data: M5Data, cutoff: int, item_level: bool = True) -> Panel:
    panel, series = recipe.plain_panel(data, cutoff), data.series
    price, snap, event = (panel.future[name] for name in ("price", "snap", "event"))
    dates = panel.grid_ahead(HORIZON)
    store_department = series["store_id"] + "/" + series["dept_id"]
    future = {
        "price": price,
        "snap": snap,
        "snap by department": _crossed(store_department, snap.values),
        "weekday": _crossed(
            series["store_id"] + "/" + series["cat_id"], dates.day_of_week.to_numpy()
        ),
        "part of month": _crossed(
            series["state_id"] + "/" + series["cat_id"],
            np.minimum((dates.day.to_numpy() - 1) // 3, 9),
        ),
        "event": event,
    }
    return replace(
        panel,
        future=future,
        past={"item level": _group_level(panel.y, series["item_id"])} if item_level else {},
        static={**panel.static, "store_dept": recipe.categorical(store_department)},
        weight=recipe.weights(panel),
    )
