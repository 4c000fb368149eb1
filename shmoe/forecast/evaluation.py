"""One backtest, and all that can be asked of it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property

import pandas as pd

from shmoe.forecast._data import kinds
from shmoe.forecast._model import prediction
from shmoe.forecast._paths import request, stock
from shmoe.forecast._paths.joint import PATHS, check_paths
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._paths.request import By, ByItem, Periods
from shmoe.forecast._scoring import calibration, stock_play
from shmoe.forecast._scoring.backtest import Backtest, defeats
from shmoe.forecast._scoring.rolling import run_backtest
from shmoe.forecast.history import Frame, History
from shmoe.forecast.settings import Settings

Levels = Sequence[float] | float | None


class Evaluation:
    """What `Forecaster.evaluate` gives. It trains once, when a result is first asked for."""

    def __init__(
        self, history: History, settings: Settings, n_windows: int, step: int | None, refit: bool
    ) -> None:
        self._history, self._settings, self._windows = history, settings, (n_windows, step, refit)

    @cached_property
    def _backtest(self) -> Backtest:
        return run_backtest(self._history.panel, self._settings, *self._windows)

    def _answer(self, table: pd.DataFrame, index: str | None = None) -> Frame:
        kind = self._history.kind
        return kinds.from_pandas(table.reset_index(names=index), kind) if kind else table

    def forecasts(self, level: Levels = (80,)) -> Frame:
        """`Forecaster.predict`'s columns, `cutoff` and the actual sales."""
        levels = prediction.check_levels(level)
        return kinds.from_pandas(self._backtest.to_frame(levels), self._history.kind)

    def scores(self, level: float = 80) -> Frame:
        """Beside those of simple rules, with a warning if one of them wins."""
        for sentence in defeats(table := self._backtest.scores(level)):
            warnings.warn(sentence, stacklevel=3)
        return self._answer(table, "model")

    def errors(self) -> Frame:
        """Each series' own."""
        return kinds.from_pandas(self._backtest.errors(), self._history.kind)

    def totals(
        self,
        periods: Periods = None,
        by: By = None,
        service_level: float = 95,
        level: float = 80,
        n_paths: int = calibration.PATHS,
    ) -> Frame:
        """The calibration, pinball loss and service level of `Forecaster.predict_totals`."""
        service = request.check_service_level(service_level)
        totals = calibration.totals_asked(self._history.panel, self._settings, periods, by)
        return self._answer(calibration.score(self._backtest, totals, level, service, n_paths))

    def stock(
        self,
        lead_time: ByItem = None,
        review: ByItem = 0,
        service_level: ByItem = 95,
        fill_rate: ByItem = None,
        price: ByItem = None,
        n_paths: int = PATHS,
        *,
        pack: ByItem = None,
        holding_cost: ByItem = None,
        shortage_cost: ByItem = None,
        lost_sales: bool | None = None,
        min_order: ByItem = 0,
    ) -> Frame:
        """Plays the periods in turn on `Forecaster.stock`'s orders, and on those of a bootstrap of
        each item's own history. `price` is by default a column that is named like one."""
        panel, settings = self._history.panel, self._settings
        costs = holding_cost, shortage_cost, lost_sales
        terms = Terms(lead_time, review, service_level, fill_rate, pack, *costs, min_order)
        policy = terms.resolve(panel, settings.h)
        check_paths(n_paths, 0, settings.h)
        price = self._history.price_column(*terms) if price is None else price
        prices = stock.prices(price, self._history.frame, panel, settings.id_col)
        return self._answer(stock_play.score(self._backtest, policy, prices, n_paths), "model")
