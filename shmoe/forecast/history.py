"""Sales as a Forecaster has understood them, and newer rows that join them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells, frames, joining, kinds, labels, suspects
from shmoe.forecast._data.continuity import Absent, Arrival, Export
from shmoe.forecast._data.frames import Summary
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import changes
from shmoe.forecast._model.fitted import Fitted
from shmoe.forecast._paths import stock
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._paths.request import ByItem
from shmoe.forecast._scoring import stock_play
from shmoe.forecast.settings import Settings

Frame = Any  # of pandas, or of a library that narwhals knows, such as polars and pyarrow


def opened(frame: Frame, settings: Settings) -> tuple[pd.DataFrame, kinds.Kind | None]:
    return kinds.to_pandas(frame, settings.id_col, settings.time_col)


@dataclass(frozen=True, eq=False)
class History:
    """What `Forecaster.read` and `Forecaster.history` give. Any method takes it as `df`."""

    panel: Panel
    kind: kinds.Kind | None = None  # of the frame; None for pandas
    summary: Summary | None = None
    export: Export | None = None
    frame: pd.DataFrame | None = None
    latest: pd.DataFrame | None = None  # by id: the static columns that its own frames gave

    @property
    def ids(self) -> pd.Index:
        return self.panel.ids

    @property
    def frequency(self) -> Frequency:
        return self.panel.frequency

    @property
    def ends(self) -> pd.Series:
        """Each series' last period, by id."""
        return pd.Series(self.panel.grid[self.panel.stop - 1], self.ids)

    @property
    def static(self) -> pd.DataFrame:
        """The static columns, by id."""
        return labels.of(self.panel).set_axis(self.ids)

    @property
    def categorical(self) -> list[str]:
        """The covariates that are categories."""
        columns = self.panel.future | self.panel.past | self.panel.static
        return [name for name, column in columns.items() if column.categories is not None]

    def sales(self, periods: int | None = 500, series: int | None = None) -> pd.DataFrame:
        """unique_id, ds and y: the known sales of the last `periods`, of the first `series`."""
        ids, frequency, grid = self.ids[:series], self.frequency, self.panel.grid
        first = Panel(ids, frequency, grid, self.panel.stop[:series], self.panel.y[:series])
        return frames.history_frame(first, periods or first.periods)

    def price_column(self, *other_terms: object) -> str | None:
        """The column that is named like a unit's price, if there is one."""
        return stock.price_column(self.frame, self.panel, other_terms)

    def longest_cover(self, lead_time: ByItem, review: ByItem = 0, **terms: Any) -> int:
        """The least horizon that `Forecaster.stock` needs for these of its terms."""
        return Terms.among({"lead_time": lead_time, "review": review, **terms}).longest_cover(
            self.panel
        )

    def windows_to_play(self, h: int, step_size: int | None = None, **terms: Any) -> int:
        """That give a backtest of `Forecaster.stock` eight orders, in a third of the history."""
        policy = Terms.among(terms).resolve(self.panel, h)
        return stock_play.usual_windows(policy, h, max(1, step_size or h), self.panel.periods)


def _warn_of_findings(history: History, settings: Settings) -> None:
    if history.summary and history.summary.gaps and settings.gaps == "zero":
        message = f"{history.summary.gaps:,} periods with no row count as zero sales; see `gaps`"
        warnings.warn(message, cells.Finding, stacklevel=5)
    if len(wild := suspects.to_frame(history.panel)):
        warnings.warn(suspects.describe(wild, settings.outliers), cells.Finding, stacklevel=5)


def _warn_of_empty_covariates(panel: Panel) -> None:
    for name, column in (panel.future | panel.past | panel.static).items():
        if column.categories == [] or (column.categories is None and np.isnan(column.values).all()):
            warnings.warn(f"the covariate {name} is empty throughout", stacklevel=5)


def read(df: Frame, static_df: Frame, settings: Settings, fitted: Fitted | None = None) -> History:
    """With `fitted`, in that model's terms."""
    (df, kind), static_df = opened(df, settings), opened(static_df, settings)[0]
    panel, summary, layout = frames.placed(df, static_df, settings, *fitted[1:] if fitted else ())
    latest, export = labels.of(panel), Export.of(panel, layout, settings)
    if fitted:
        panel = labels.relabelled(panel, panel.labels, labels.for_ids(fitted.history, panel.ids))
    else:
        _warn_of_empty_covariates(panel)
    panel = suspects.examine(panel, fitted.bars if fitted else None)
    history = History(panel, kind, summary, export, df, latest.set_axis(panel.ids))
    _warn_of_findings(history, settings)
    return history


def joined(
    before: Fitted,
    df: Frame,
    static_df: Frame,
    settings: Settings,
    absent: Absent | None,
    force: bool,
) -> tuple[Fitted, History]:
    """The model with the newer rows, and its history before the suspects are treated."""
    (df, kind), static_df = opened(df, settings), opened(static_df, settings)[0]
    network, schema, old = before
    new, summary, layout = frames.placed(df, static_df, settings, schema, old)
    arrival = Arrival(suspects.as_given(old), new, layout, schema.export or Export(False), settings)
    if not force:
        arrival.check(absent)
    panel, without_rows = joining.join(old, new, layout.present, arrival.absences(absent))
    panel = suspects.examine(panel, before.bars)
    after = Fitted(network, schema, suspects.treat(panel, settings.outliers))
    summary.changes = changes.describe(before, after.history, without_rows, arrival.corrected)
    history = History(panel, kind, summary, latest=labels.of(new).set_axis(new.ids))
    _warn_of_findings(history, settings)
    return after, history
