"""Windows of daily sales for the network, read with nothing but pandas."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
import torch
from torch import Tensor

import shmoe
from shmoe.forecast.synthetic import make_store

PATTERN = "sales_train_*.csv*"
DAYS = 365  # the last of the file, which are all that is read


def find_m5(folder: Path) -> Path | None:
    """In the folder itself, or in its m5/."""
    return min((*folder.glob(PATTERN), *folder.glob(f"m5/{PATTERN}")), default=None)


class Sales:
    def __init__(self, folder: Path | None) -> None:
        if folder is None:
            self.source, store = "made-up sales", make_store(days=DAYS)
            table = store.pivot(index=["unique_id", "department"], columns="ds", values="y")
            departments = table.index.get_level_values("department")
        else:
            self.source, path = "M5 sales", find_m5(folder)
            days = pd.read_csv(path, nrows=0).filter(regex=r"^d_\d+$").columns[-DAYS:]
            table = pd.read_csv(path, usecols=["dept_id", *days], index_col="dept_id")
            departments = table.index
        self.sales = torch.tensor(table.to_numpy("float32"))
        self.department = torch.tensor(pd.factorize(departments)[0])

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
