"""Many series as dense arrays [S, P], aligned on their last period."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import Frequency

DEFAULT_MASK = "available_mask"
MAX_CELLS = 500_000_000
MAX_SALES = 2**24  # float32 holds every count up to here


def since_launch(y: np.ndarray) -> np.ndarray:
    """The known periods from each series' first sale on. Zeros may precede a launch."""
    return np.asarray(~np.isnan(y) & np.logical_or.accumulate(y > 0, 1))


def until_last_sale(y: np.ndarray) -> np.ndarray:
    """The periods up to each series' last sale, known or not."""
    return np.logical_or.accumulate(y[:, ::-1] > 0, 1)[:, ::-1]


class Column(NamedTuple):
    """A covariate: float32 with NaN for unknown, or codes into `categories` with -1 for unknown."""

    values: np.ndarray
    categories: list[str] | None = None

    @property
    def blank(self) -> float:
        return np.nan if self.categories is None else -1

    def cut(self, columns: slice) -> Column:
        return Column(self.values[:, columns], self.categories)


class Mistyped(NamedTuple):
    """Suspect sales as they were given. Later sales may yet show them to be right."""

    rows: np.ndarray
    places: np.ndarray  # in the grid
    sales: np.ndarray


@dataclass(frozen=True)
class Panel:
    """Column P - 1 of series s is the period before grid[stop[s]]. NaN sales are unknown."""

    ids: pd.Index
    frequency: Frequency
    grid: pd.Index  # every period from the earliest to the latest
    stop: np.ndarray  # [S]
    y: np.ndarray  # [S, P] float32
    future: dict[str, Column] = field(default_factory=dict)  # [S, P or more]: known in advance
    past: dict[str, Column] = field(default_factory=dict)  # [S, P]
    static: dict[str, Column] = field(default_factory=dict)  # [S]
    weight: np.ndarray | None = None  # [S], or [S, P] by origin: how often training draws it
    labels: pd.DataFrame | None = None  # a row a series: the static columns as they were given
    # The array `y` and its suspects. A panel with another `y` ignores it.
    examined: tuple[np.ndarray, Any] | None = field(default=None, repr=False, compare=False)
    mistyped: Mistyped | None = None  # once its suspects are treated
    closed: np.ndarray | None = None  # [S, h]: the coming periods that can have no sale
    sold_out: np.ndarray | None = None  # [S, P]: the periods whose demand was at least `y`

    @property
    def periods(self) -> int:
        return int(self.y.shape[1])

    @property
    def is_sold_out(self) -> np.ndarray:
        return np.broadcast_to(False, self.y.shape) if self.sold_out is None else self.sold_out

    def grid_ahead(self, periods: int) -> pd.Index:
        return self.frequency.grid(self.grid, len(self.grid) + periods)

    def without_last(self, periods: int) -> Panel:
        """The panel as it was `periods` ago. Only the future covariates keep their later values."""
        kept = slice(self.periods - periods)
        past = {name: column.cut(kept) for name, column in self.past.items()}
        y, sold_out = self.y[:, kept], None if self.sold_out is None else self.sold_out[:, kept]
        return replace(self, y=y, past=past, stop=self.stop - periods, sold_out=sold_out)

    def of_rows(self, rows: np.ndarray) -> Panel:
        """Some of the series, without what only training and the stock list's notes read."""
        future, past, static = (
            {name: Column(c.values[rows], c.categories) for name, c in columns.items()}
            for columns in (self.future, self.past, self.static)
        )
        series = self.ids[rows], self.frequency, self.grid, self.stop[rows], self.y[rows]
        table = None if self.labels is None else self.labels.iloc[rows].reset_index(drop=True)
        closed, sold_out = (None if a is None else a[rows] for a in (self.closed, self.sold_out))
        return Panel(*series, future, past, static, labels=table, closed=closed, sold_out=sold_out)

    def tail(self, periods: int) -> Panel:
        """A copy of the last `periods`, which lets go of the rest."""
        kept = slice(max(0, self.periods - periods), self.periods)

        def cut(columns: dict[str, Column]) -> dict[str, Column]:
            return {k: Column(c.values[:, kept].copy(), c.categories) for k, c in columns.items()}

        y, weight = self.y[:, kept].copy(), self.weight
        if weight is not None and weight.ndim == 2:
            weight = weight[:, kept].copy()
        future, past = cut(self.future), cut(self.past)
        sold_out = None if self.sold_out is None else self.sold_out[:, kept].copy()
        return replace(
            self, y=y, future=future, past=past, weight=weight, examined=None, sold_out=sold_out
        )
