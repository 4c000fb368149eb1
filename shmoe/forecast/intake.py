"""The half of a Forecaster that turns a user's frames into panels."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, frames, joining, kinds, labels, plans, suspects
from shmoe.forecast._data.frames import Summary
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import changes, prediction
from shmoe.forecast._model.saving import Fitted
from shmoe.forecast.settings import Settings

Frame = Any  # of pandas, or of a library that narwhals knows, such as polars and pyarrow
ONLY_THE_LATEST = (
    "df takes the place of the whole history, but holds only {:,} periods where the model has "
    "{:,}. To add the latest sales, call update(df) and then predict()"
)


class Intake:
    """Reads frames by its settings and, once fitted, in the terms of the fit."""

    _kind: kinds.Kind | None = None  # of the frame that was fitted; None for pandas

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.summary: Summary | None = None  # what was understood of the latest frame
        self.suspects: pd.DataFrame | None = None  # its sales that look mistyped
        self._fitted: Fitted | None = None

    @property
    def fitted(self) -> Fitted:
        """The network, its schema, and the end of the history that it was fitted on."""
        if self._fitted is None:
            raise InputError("this Forecaster has not been fitted; call fit or load first")
        return self._fitted

    def _history(self, df: pd.DataFrame | None, static_df: pd.DataFrame | None) -> Panel:
        history = self.fitted.history
        if df is None and static_df is not None:
            static_df = opened(static_df, self.settings)[0]
            return labels.relabelled(history, static_df, self.settings)
        return history if df is None else self._read(df, static_df, self.settings, as_fitted=True)

    def _inputs(
        self, futr_df: Frame, df: Frame, static_df: Frame
    ) -> tuple[Panel, pd.DataFrame | None, kinds.Kind | None]:
        (futr_df, plan_kind), (df, kind) = (opened(f, self.settings) for f in (futr_df, df))
        panel, history = self._history(df, static_df), self.fitted.history
        if df is None:
            prediction.check_plan(panel, futr_df, self.settings)
            kind = self._kind if futr_df is None else plan_kind
        elif _is_only_the_latest(panel, history):
            warnings.warn(ONLY_THE_LATEST.format(panel.periods, history.periods), stacklevel=3)
        return self._with_launches(panel, futr_df), futr_df, kind

    def _with_launches(self, panel: Panel, futr_df: pd.DataFrame | None) -> Panel:
        if futr_df is None:
            return panel
        treated = suspects.treat(panel, self.settings.outliers)
        fitted = (self._fitted.history if self._fitted else panel).ids
        wider = plans.with_launches(treated, futr_df, self.settings, fitted)
        return panel if wider is treated else suspects.as_treated(wider)

    def _ahead(self, panel: Panel, futr_df: pd.DataFrame | None) -> Panel:
        panel = suspects.treat(panel, self.settings.outliers).tail(self.fitted.schema.reach)
        panel = plans.with_future(panel, futr_df, self.settings)
        for text in plans.cautions(panel, self.fitted.history, self.settings):
            warnings.warn(text, stacklevel=4)
        return panel

    def _examined(self, panel: Panel, as_fitted: bool) -> Panel:
        """Sets `suspects`."""
        panel = suspects.examine(panel, self.fitted.bars if as_fitted else None)
        self.suspects = suspects.to_frame(panel)
        return panel

    def _take(
        self, df: pd.DataFrame, static_df: pd.DataFrame | None, settings: Settings, as_fitted: bool
    ) -> Panel:
        """Sets `summary` and `suspects`. With `as_fitted`, df is a fitted model's newer history."""
        schema, history = self.fitted[1:] if as_fitted else (None, None)
        panel, self.summary = frames.to_panel(df, static_df, settings, schema, history)
        if not as_fitted:
            _warn_of_empty_covariates(panel)
        return self._examined(panel, as_fitted)

    def _join(self, df: pd.DataFrame, static_df: pd.DataFrame | None, settings: Settings) -> Panel:
        """`_take` for rows that go on from the fitted history, which the result replaces."""
        network, schema, history = before = self.fitted
        new, summary, layout = frames.placed(df, static_df, settings, schema, history)
        has_row = np.zeros(layout.shape, bool)
        has_row.reshape(-1)[layout.cell] = True
        zeros = int(np.count_nonzero(cells.numbers(df[settings.target_col]) == 0))
        omits_zeros = settings.gaps == "zero" and (
            settings.ends == "shared" or zeros <= summary.gaps
        )
        if (cells.match_ids(new.ids, history.ids) < 0).all():
            omits_zeros = False  # it says nothing of the others
            names = cells.listed(map(cells.show, new.ids), 3)
            warnings.warn(
                f"the model has none of these ids ({names}); are they right?", stacklevel=3
            )
        most = max(schema.reach, new.periods)
        joined = joining.join(history, new, has_row, omits_zeros, settings, most)
        _name_gap(joined, settings)

        panel = suspects.treat(self._examined(joined.panel, as_fitted=True), settings.outliers)
        after = Fitted(network, replace(schema, bars=list(before.bars)), panel.tail(schema.reach))
        summary.changes = changes.describe(before, after.history, joined.absent)
        self._fitted, self.summary = after, summary
        return after.history

    def _read(
        self, df: pd.DataFrame, static_df: Frame, settings: Settings, as_fitted: bool = False
    ) -> Panel:
        """`_take`, with warnings of what it found."""
        panel = self._take(df, opened(static_df, settings)[0], settings, as_fitted)
        self._warn_of_findings(settings)
        return panel

    def _warn_of_findings(self, settings: Settings) -> None:
        if self.summary and self.summary.gaps and settings.gaps == "zero":
            message = f"{self.summary.gaps:,} periods with no row count as zero sales; see `gaps`"
            warnings.warn(message, stacklevel=4)
        if self.suspects is not None and len(self.suspects):
            warnings.warn(suspects.describe(self.suspects, settings.outliers), stacklevel=4)


def _is_only_the_latest(panel: Panel, history: Panel) -> bool:
    """Whether it has under a quarter of the history that the model has of the same series."""
    rows = cells.match_ids(panel.ids, history.ids)
    own, saved = (
        np.count_nonzero(~np.isnan(y)) for y in (panel.y[rows >= 0], history.y[rows[rows >= 0]])
    )
    return bool(4 * own < saved)


def _warn_of_empty_covariates(panel: Panel) -> None:
    for name, column in (panel.future | panel.past | panel.static).items():
        if column.categories == [] or (column.categories is None and np.isnan(column.values).all()):
            warnings.warn(f"the covariate {name} is empty throughout", stacklevel=5)


def _name_gap(joined: joining.Joined, settings: Settings) -> None:
    if not len(gap := joined.gap):
        return
    span = " to ".join(map(cells.show, gap[[0, -1]].unique()))
    text = f"there is a gap between the saved history and the new rows: {span}"
    if settings.gaps == "error":
        raise InputError(f"{text}; gaps='zero' or gaps='mask' accepts that")
    outcome = (
        "counts as zero sales" if joined.gap_is_zero else "is unknown, until its rows are given"
    )
    warnings.warn(f"{text}. It {outcome}", stacklevel=4)


def opened(frame: Frame, settings: Settings) -> tuple[pd.DataFrame, kinds.Kind | None]:
    return kinds.to_pandas(frame, settings.id_col, settings.time_col)
