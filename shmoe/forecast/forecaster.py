"""Forecaster: frames in, frames out."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import frames, kinds, suspects
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import pickling, prediction, routing, saving
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.saving import Fitted
from shmoe.forecast._paths import learning, request, stock, tables
from shmoe.forecast._paths.joint import PATHS, Paths, check_paths
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._paths.request import By, ByItem, Periods
from shmoe.forecast._scoring import calibration, stock_play
from shmoe.forecast._scoring.backtest import defeats
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast._training.loop import Start, Trainer
from shmoe.forecast._training.tuning import Tuner, new_run
from shmoe.forecast.intake import Frame, Intake, opened
from shmoe.forecast.settings import Settings
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.ops.backends import BackendName

Levels = Sequence[float] | float | None
NO_DEPENDENCE = (
    "this model is from before totals were learned, so their bands rest on defaults; fit it again"
)


class Forecaster(Intake):
    """Trains Switch-Hurdle on many series of counts, and forecasts each one's next `h` periods.

    `freq`, `input_size` and `max_steps` are taken from the data unless given. `options` are the
    other fields of `shmoe.forecast.settings.Settings`; docs/forecasting.md describes them.
    """

    _unexamined: Tuner | None = None  # the latest run, until its errors are asked for

    def __init__(
        self,
        h: int = 28,
        freq: str | int | None = None,
        input_size: int | None = None,
        max_steps: int | None = None,
        seed: int = 0,
        futr_exog_list: Sequence[str] = (),
        hist_exog_list: Sequence[str] = (),
        stat_exog_list: Sequence[str] = (),
        **options: Any,
    ) -> None:
        lists = futr_exog_list, hist_exog_list, stat_exog_list
        super().__init__(Settings(h, freq, input_size, max_steps, seed, *lists, **options))

    @classmethod
    def from_settings(cls, settings: Settings) -> Forecaster:
        return cls(**vars(settings))

    @cached_property
    def dependence(self) -> Dependence | None:
        """How errors go together; None before format version 3. After a tuning it can take longer
        than the fit, so it is learned when totals, paths, stock or a saved model first need it."""
        found = learning.learn(self._unexamined) if self._unexamined else None
        self._unexamined = None
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what was learned, and no run."""
        return pickling.encode({**vars(self), "dependence": self.dependence, "_unexamined": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickling.decode(state))

    def fit(self, df: Frame, static_df: Frame = None, **options: Any) -> Forecaster:
        """Trains on a long frame. `options` change settings, such as `val_size` or `id_col`."""
        settings = self.settings.replace(**options)
        df, self._kind = opened(df, settings)
        goes_on = settings._start == "current" and self._fitted is not None
        return self.fit_panel(self._read(df, static_df, settings, goes_on), settings)

    def fit_panel(self, panel: Panel, settings: Settings | None = None) -> Forecaster:
        current = self._fitted and Start(self._fitted.network, self._fitted.schema)
        trainer = new_run(panel, settings or self.settings, current)
        # The current network has seen the periods that its errors would be learned from.
        learned = self.dependence if trainer.settings._start == "current" else None
        try:
            trainer.run()
        finally:
            # A run that stopped early leaves its last good weights.
            if isinstance(trainer, Tuner) or trainer.state.step:
                schema = replace(trainer.schema, bars=list(suspects.bars_of(panel.y)))
                self.settings = schema.described(trainer.settings)
                self._fitted = Fitted(trainer.result, schema, trainer.panel.tail(schema.reach))
                self.dependence, self._unexamined = learned or Dependence(), None
        if isinstance(trainer, Trainer):  # this trains, so all ranks must do it together
            self.dependence = learning.learn(trainer)
        elif not (learned and learned.windows):
            self._unexamined = trainer
            del self.dependence
        return self

    def update(self, df: Frame, static_df: Frame = None) -> Forecaster:
        """Joins newer rows to the saved history, without training. Where they overlap, `df` wins.

        `summary` then says what changed.
        """
        (df, kind), static_df = opened(df, self.settings), opened(static_df, self.settings)[0]
        self._join(df, static_df, self.settings)
        self._kind = kind
        self._warn_of_findings(self.settings)
        return self

    def predict(
        self,
        futr_df: Frame = None,
        level: Levels = (80,),
        df: Frame = None,
        static_df: Frame = None,
    ) -> Frame:
        """Forecasts the fitted series, or those of `df`: newer history or new series."""
        if df is None and static_df is not None:
            raise InputError("static_df describes the series of df, so it needs df too")
        levels = prediction.check_levels(level)
        panel, futr_df, kind = self._inputs(futr_df, df, static_df)
        return kinds.from_pandas(self.forecast_frame(panel, futr_df, levels), kind)

    def simulate(
        self,
        futr_df: Frame = None,
        n_paths: int = 100,
        df: Frame = None,
        static_df: Frame = None,
        seed: int = 0,
    ) -> Frame:
        """Joint futures of all the series, with `predict`'s distribution in each period."""
        panel, futr_df, kind = self._inputs(futr_df, df, static_df)
        tables.check_room(panel, self.settings.h, n_paths, seed)
        paths = self.paths(panel, futr_df, n_paths, seed)
        return kinds.from_pandas(tables.paths_frame(paths, self.settings), kind)

    def predict_totals(
        self,
        futr_df: Frame = None,
        level: Levels = (80,),
        df: Frame = None,
        static_df: Frame = None,
        *,
        periods: Periods = None,
        by: By = None,
        quantiles: Sequence[float] | float = (),
        seed: int = 0,
        n_paths: int = PATHS,
        cumulative: bool = False,
    ) -> Frame:
        """Quantiles of the sum over the next `periods`, and over series that agree in `by`.

        `periods` is a number, a Series or dict by id, or a static column. `by` names static
        columns, and [] adds up all. None keeps a row a period, or a row a series.
        """
        wanted = prediction.check_levels(level), request.check_quantiles(quantiles)
        panel, futr_df, kind = self._inputs(futr_df, df, static_df)
        asked = request.resolve(panel, self.settings, periods, by, cumulative)
        paths = self.paths(panel, futr_df, n_paths, seed)
        return kinds.from_pandas(tables.totals(paths, self.settings, asked, by, *wanted), kind)

    def stock(
        self,
        lead_time: ByItem = None,
        review: ByItem = 0,
        service_level: ByItem = 95,
        fill_rate: ByItem = None,
        on_hand: ByItem = 0,
        pack: ByItem = 1,
        *,
        futr_df: Frame = None,
        df: Frame = None,
        static_df: Frame = None,
        n_paths: int = PATHS,
    ) -> Frame:
        """What to order of each item, so that its stock covers `lead_time` + `review` periods.

        Each of the first six is a number, a Series or dict by id, or a static column. `lead_time`
        is by default the rest of the horizon. A `fill_rate` takes the place of the service level.
        """
        panel, futr_df, kind = self._inputs(futr_df, df, static_df)
        terms = Terms(lead_time, review, service_level, fill_rate, on_hand, pack)
        policy = terms.resolve(panel, self.settings.h)
        paths = self.paths(panel, futr_df, n_paths, seed=0)
        return kinds.from_pandas(stock.orders(paths, policy, self.settings), kind)

    def paths(self, panel: Panel, futr_df: pd.DataFrame | None, n_paths: int, seed: int) -> Paths:
        check_paths(n_paths, seed, self.settings.h)
        if self.dependence is None:
            warnings.warn(NO_DEPENDENCE, stacklevel=3)
        panel = self._ahead(panel, futr_df)
        return Paths(
            panel, self.predict_panel(panel), self.dependence or Dependence(), n_paths, seed
        )

    def forecast_frame(
        self, panel: Panel, futr_df: pd.DataFrame | None, levels: list[float]
    ) -> pd.DataFrame:
        panel = self._ahead(panel, futr_df)
        columns = prediction.summarise(self.predict_panel(panel), levels)
        return frames.to_frame(panel, self.settings, columns)

    def predict_panel(self, panel: Panel) -> HurdleNegativeBinomial:
        """The distributions [S, h] after a panel whose future covariates reach that far."""
        return prediction.predict(self.fitted.network, self.fitted.schema, panel)

    def make_future_dataframe(self, df: Frame = None) -> Frame:
        """The ids and dates that `futr_df` must cover."""
        df, kind = (None, self._kind) if df is None else opened(df, self.settings)
        return kinds.from_pandas(frames.to_frame(self._history(df, None), self.settings, {}), kind)

    def cross_validation(
        self,
        df: Frame,
        n_windows: int = 1,
        static_df: Frame = None,
        *,
        step_size: int | None = None,
        refit: bool = False,
        level: Levels = (80,),
        **options: Any,
    ) -> Frame:
        """Forecasts each series' last `n_windows` horizons, `step_size` (by default h) apart.

        A fresh model trains on what precedes the first cutoff, or each one if `refit`. This one is
        left as it was. The result has `predict`'s columns, `cutoff` and the actual sales.
        """
        levels, settings = prediction.check_levels(level), self.settings.replace(**options)
        df, kind = opened(df, settings)
        panel = self._read(df, static_df, settings)
        backtest = run_backtest(panel, settings, n_windows, step_size, refit, totals=False)
        return kinds.from_pandas(backtest.to_frame(levels), kind)

    def backtest(
        self,
        df: Frame,
        n_windows: int = 1,
        static_df: Frame = None,
        *,
        step_size: int | None = None,
        refit: bool = False,
        by_series: bool = False,
    ) -> Frame:
        """The scores of `cross_validation` beside those of simple rules, with a warning if one of
        them wins. `by_series` gives each series' errors instead."""
        df, kind = opened(df, self.settings)
        panel = self._read(df, static_df, self.settings)
        backtest = run_backtest(panel, self.settings, n_windows, step_size, refit, totals=False)
        if by_series:
            return kinds.from_pandas(backtest.errors(), kind)
        for sentence in defeats(table := backtest.scores()):
            warnings.warn(sentence, stacklevel=2)
        return kinds.from_pandas(table.reset_index(names="model"), kind) if kind else table

    def backtest_totals(
        self,
        df: Frame,
        n_windows: int = 1,
        static_df: Frame = None,
        *,
        periods: Periods = None,
        by: By = None,
        service_level: float = 95,
        step_size: int | None = None,
        refit: bool = False,
    ) -> Frame:
        """The calibration, pinball loss and service level of `predict_totals` in a backtest."""
        service, (df, kind) = request.check_service_level(service_level), opened(df, self.settings)
        panel = self._read(df, static_df, self.settings)
        totals = calibration.totals_asked(panel, self.settings, periods, by)
        backtest = run_backtest(panel, self.settings, n_windows, step_size, refit)
        table = calibration.score(backtest, totals, service=service)
        return kinds.from_pandas(table.reset_index(), kind) if kind else table

    def backtest_stock(
        self,
        df: Frame,
        n_windows: int = 1,
        static_df: Frame = None,
        *,
        lead_time: ByItem = None,
        review: ByItem = 0,
        service_level: ByItem = 95,
        fill_rate: ByItem = None,
        price: ByItem = None,
        step_size: int | None = None,
        refit: bool = False,
    ) -> Frame:
        """The service, fill rate and stock of `stock` in a backtest, beside a bootstrap of each
        item's own history. `price` is by default a column of `df` that is named like one."""
        df, kind = opened(df, self.settings)
        panel = self._read(df, static_df, self.settings)
        policy = Terms(lead_time, review, service_level, fill_rate).resolve(panel, self.settings.h)
        prices = stock_play.prices(price, df, panel, self.settings)
        backtest = run_backtest(panel, self.settings, n_windows, step_size, refit)
        table = stock_play.score(backtest, policy, prices)
        return kinds.from_pandas(table.reset_index(names="model"), kind) if kind else table

    def routing(self, df: Frame = None, *, low: float = 0.0, spike: float = 2.0) -> Frame:
        """Each layer's use of its experts, overall and by regime. See `routing.analyse`."""
        df, kind = (None, self._kind) if df is None else opened(df, self.settings)
        table = routing.analyse(*self.fitted[:2], self._history(df, None), low, spike)
        return kinds.from_pandas(table.reset_index(), kind) if kind else table

    def save(self, path: str | Path) -> None:
        """Writes one file atomically. Under `torchrun`, only rank 0 writes."""
        saving.save(path, self.settings, self.fitted, self.dependence)

    @classmethod
    def load(
        cls, path: str | Path, *, device: str | None = None, backend: BackendName = "auto"
    ) -> Forecaster:
        settings, fitted, dependence = saving.load(path, device=device, backend=backend)
        model = cls.from_settings(settings)
        model._fitted, model.dependence = fitted, dependence
        return model
