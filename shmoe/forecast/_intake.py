"""The half of a Forecaster that turns a user's frames into panels."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import frames, kinds, labels, suspects
from shmoe.forecast._data.frames import Summary
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import prediction
from shmoe.forecast._model.saving import Fitted
from shmoe.forecast.settings import Settings

Frame = Any  # of pandas, or of a library that narwhals knows, such as polars and pyarrow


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
        panel = self._history(df, static_df)
        if df is None:
            prediction.check_plan(panel, futr_df, self.settings)
            kind = self._kind if futr_df is None else plan_kind
        return panel, futr_df, kind

    def _ahead(self, panel: Panel, futr_df: pd.DataFrame | None) -> Panel:
        panel = suspects.treat(panel, self.settings.outliers)
        return frames.with_future(panel.tail(self.fitted.schema.reach), futr_df, self.settings)

    def _take(
        self, df: pd.DataFrame, static_df: pd.DataFrame | None, settings: Settings, as_fitted: bool
    ) -> Panel:
        """Sets `summary` and `suspects`. With `as_fitted`, df is a fitted model's newer history."""
        schema, history = self.fitted[1:] if as_fitted else (None, None)
        panel, self.summary = frames.to_panel(df, static_df, settings, schema, history)
        panel = suspects.examine(panel)
        self.suspects = suspects.to_frame(panel)
        return panel

    def _read(
        self, df: pd.DataFrame, static_df: Frame, settings: Settings, as_fitted: bool = False
    ) -> Panel:
        """`_take`, with warnings of what it found."""
        panel = self._take(df, opened(static_df, settings)[0], settings, as_fitted)
        if self.summary and self.summary.gaps and settings.gaps == "zero":
            message = f"{self.summary.gaps:,} periods with no row count as zero sales; see `gaps`"
            warnings.warn(message, stacklevel=3)
        if self.suspects is not None and len(self.suspects):
            warnings.warn(suspects.describe(self.suspects, settings.outliers), stacklevel=3)
        return panel


def opened(frame: Frame, settings: Settings) -> tuple[pd.DataFrame, kinds.Kind | None]:
    return kinds.to_pandas(frame, settings.id_col, settings.time_col)
