"""Windows of daily sales for the network, read with nothing but pandas."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import shmoe
from shmoe.forecast.synthetic import make_store

PATTERN = "sales_train_*.csv*"
LEAST_DAYS, DAYS = 84, 365  # a window, and the last of the file, which are all that is read


def _read_m5(folder: Path) -> pd.DataFrame:
    """A column for each day, and a row for each series, whose index is its department."""
    paths = sorted((*folder.glob(PATTERN), *folder.glob(f"m5/{PATTERN}")))
    if not paths:
        raise ValueError(f"neither {folder} nor its m5/ has a file {PATTERN}")
    try:
        days = pd.read_csv(paths[0], nrows=0).filter(regex=r"^d_\d+$").columns[-DAYS:]
        table = pd.read_csv(paths[0], usecols=["dept_id", *days], index_col="dept_id")
        table = table.astype("float32")
    except ValueError as error:
        raise ValueError(f"{paths[0]} is not as Kaggle's M5 has it: {error}") from error
    if len(days) < LEAST_DAYS or table.empty:
        raise ValueError(f"{paths[0]} needs a row of {LEAST_DAYS} days, as columns d_1, d_2, ...")
    if not ((table >= 0) & (table % 1 == 0)).all(axis=None) or table.index.hasnans:
        raise ValueError(f"{paths[0]} has an empty cell, or sales that are no count")
    return table


class Sales:
    """M5's from a folder, or without one made-up sales. Raises ValueError on a bad file."""

    def __init__(self, folder: Path | None) -> None:
        if folder is None:
            self.source, store = "made-up sales", make_store(days=DAYS)
            table = store.pivot(index=["unique_id", "department"], columns="ds", values="y")
            table = table.droplevel("unique_id")
        else:
            self.source, table = "M5 sales", _read_m5(folder)
        self.sales = torch.tensor(table.to_numpy("float32"))
        self.department = torch.tensor(pd.factorize(table.index)[0])

    def inputs(self) -> dict[str, object]:
        """Of `SwitchHurdleConfig`: the weekday, and the department."""
        departments = (int(self.department.max()) + 1,)
        weekdays = {"past_cardinalities": (7,), "future_cardinalities": (7,)}
        return {**weekdays, "static_cardinalities": departments}

    def batch(self, config: shmoe.SwitchHurdleConfig, size: int) -> shmoe.Batch:
        """Random windows. Days before a window's first sale are masked, as if it were new."""
        spans, (series, days) = [config.input_size, config.horizon], self.sales.shape
        rows = torch.randint(series, (size, 1))
        days = torch.randint(days - sum(spans) + 1, (size, 1)) + torch.arange(sum(spans))
        past, target = self.sales[rows, days].split(spans, 1)
        past_weekday, weekday = (days[..., None] % 7).split(spans, 1)
        scale = past.mean(1) + 0.1

        def no_reals(*shape: int) -> Tensor:
            return torch.zeros(size, *shape, 0)

        return shmoe.Batch(
            past_real=(past / scale[:, None]).log1p()[..., None],
            past_codes=past_weekday,
            past_mask=past.cumsum(1) > 0,
            future_real=no_reals(config.horizon),
            future_codes=weekday,
            static_real=no_reals(),
            static_codes=self.department[rows],
            last=past[:, -1],
            scale=scale,
            target=target,
            target_mask=torch.ones_like(target, dtype=torch.bool),
        )
