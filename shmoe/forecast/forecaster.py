"""Forecaster: frames in, frames out."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast import history as histories
from shmoe.forecast._data import cells, frames, kinds, labels, plans, suspects, undoing
from shmoe.forecast._data.continuity import Absent, Export
from shmoe.forecast._data.frames import Summary
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.holidays import Holidays
from shmoe.forecast._model import prediction, routing
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._model.fitted import Earlier, Fitted
from shmoe.forecast._paths import (
    adjusting,
    hindcasts,
    learning,
    position,
    request,
    shelf,
    stock,
    tables,
)
from shmoe.forecast._paths.joint import PATHS, Paths, check_paths
from shmoe.forecast._paths.policy import Terms
from shmoe.forecast._paths.request import By, ByItem, Periods
from shmoe.forecast._paths.stock import Buyer
from shmoe.forecast._store import pickling, saving
from shmoe.forecast._training.run import Run
from shmoe.forecast.evaluation import Evaluation, Levels
from shmoe.forecast.history import Frame, History, opened
from shmoe.forecast.settings import Settings
from shmoe.ops.backends import BackendName

MOST_UNDONE = 10  # joins
NO_DEPENDENCE = (
    "this model is from before totals were learned, so their bands rest on defaults; fit it again"
)
ONLY_THE_LATEST = (
    "df takes the place of the whole history, but holds only {:,} periods where the model has "
    "{:,}. To add the latest sales, call update(df) and then predict()"
)


class Forecaster:
    """Trains Switch-Hurdle on many series of counts, and forecasts each one's next `h` periods.

    `freq`, `input_size` and `max_steps` are taken from the data unless given. `options` are the
    other fields of `shmoe.forecast.settings.Settings`; docs/forecasting.md describes them.
    """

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
        self.settings = Settings(h, freq, input_size, max_steps, seed, *lists, **options)
        self.summary: Summary | None = None  # what was understood of the latest frame
        self.suspects: pd.DataFrame | None = None  # its sales that look mistyped
        self.metadata: dict[str, Any] = {}  # any JSON, which is saved with the model
        self._fitted: Fitted | None = None
        self._kind: kinds.Kind | None = None  # of the latest history's frame; None for pandas
        self._latest: pd.DataFrame | None = None  # see `History`
        self._earlier: list[Earlier] = []
        self._hindcasts: hindcasts.Hindcasts | None = None  # until `dependence` is asked for
        self._checksums: dict[Path, str] = {}  # of the files that it came from

    @classmethod
    def from_settings(cls, settings: Settings) -> Forecaster:
        return cls(**settings.as_given())

    @property
    def fitted(self) -> Fitted:
        """The network, its schema, and the history that it forecasts from."""
        if self._fitted is None:
            raise InputError("this Forecaster has not been fitted; call fit or load first")
        return self._fitted

    @property
    def history(self) -> History:
        """The end of what it was fitted on, and all that has joined it."""
        return History(self.fitted.history, self._kind, latest=self._latest)

    @cached_property
    def dependence(self) -> Dependence | None:
        """How errors go together; None before format version 3. It can take longer than a tuning,
        so it is learned when totals, paths, stock or a saved model first need it."""
        found = learning.learn(self._hindcasts) if self._hindcasts else None
        self._hindcasts = None
        return found

    def __getstate__(self) -> dict[str, Any]:
        learned: dict[str, Any] = {
            "dependence": self.dependence,
            "_hindcasts": None,
            "_checksums": {},
        }
        return pickling.encode(vars(self) | learned)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Forecaster.__init__(self)
        vars(self).update(pickling.decode(state))

    def _read(self, df: Frame, static_df: Frame, settings: Settings, as_fitted: bool) -> History:
        if not isinstance(df, History):
            df = histories.read(df, static_df, settings, self.fitted if as_fitted else None)
        self.summary, self.suspects = df.summary, suspects.to_frame(df.panel)
        return df

    def read(self, df: Frame, static_df: Frame = None) -> History:
        """Checks a long frame and sets `summary`, without training. A fitted model reads it in the
        terms of its fit."""
        return self._read(df, static_df, self.settings, as_fitted=self._fitted is not None)

    def fit(self, df: Frame, static_df: Frame = None, **options: Any) -> Forecaster:
        """Trains on a long frame. `options` change settings, such as `val_size` or `id_col`."""
        settings = self.settings.replace(**options)
        goes_on = settings.start == "current" and self._fitted is not None
        history = self._read(df, static_df, settings, goes_on)
        # The current network has seen the periods that its errors would be learned from.
        learned = self.dependence if goes_on else None
        run = Run(history.panel, settings, self._fitted)
        try:
            run.train()
        finally:
            if (
                run.start.is_trained or run.steps
            ):  # one that stopped early has its last good weights
                self._take(run, history, learned or Dependence())
        if not (learned and learned.windows):
            self._hindcasts = hindcasts.plan(run)
            del self.dependence
        return self

    def _take(self, run: Run, history: History, dependence: Dependence) -> None:
        bars, export = suspects.bars_of(history.panel.y), history.export or Export(False)
        schema = replace(run.schema, bars=list(bars), export=export)
        kept = suspects.as_treated(run.history.tail(schema.reach))
        self._fitted = Fitted(run.result, schema, kept)
        self.settings, self.dependence = self._fitted.described(run.settings), dependence
        self._kind, self._latest = history.kind, history.latest
        self._earlier, self._hindcasts = [], None

    def update(
        self,
        df: Frame,
        static_df: Frame = None,
        *,
        absent: Absent | None = None,
        force: bool = False,
    ) -> Forecaster:
        """Joins newer rows to the history, without training. Where they overlap, `df` wins.

        Rows that do not continue the history raise InputError, and change nothing. `absent` says
        what the cells with no row are, and `force` skips the checks. `summary` then says what
        changed.
        """
        if absent not in (None, *get_args(Absent)):
            raise InputError(f"absent is {absent!r}, but must be 'zero' or 'unknown'")
        before, settings = self.fitted, self.settings
        after, history = histories.joined(before, df, static_df, settings, absent, force)
        if (end := undoing.changed_end(before.history, after.history)) is not None:
            earlier = Earlier(end, before.history.periods, dict(self.metadata))
            self._earlier = [*self._earlier, earlier][-MOST_UNDONE:]
        self._read(history, None, settings, as_fitted=True)
        self._fitted = after
        self._kind, self._latest = history.kind, history.latest
        return self

    def undo(self) -> Forecaster:
        """Takes back the latest update that changed the sales. The last ten can be undone."""
        network, schema, history = self.fitted
        if not self._earlier:
            raise InputError("there is no join to undo since this model was fitted")
        *self._earlier, (end, periods, self.metadata) = self._earlier
        self._fitted = Fitted(network, schema, undoing.restored(end, periods, history))
        self.summary = self.suspects = self._latest = None
        return self

    def _inputs(
        self, futr_df: Frame, df: Frame, static_df: Frame
    ) -> tuple[History, pd.DataFrame | None]:
        """The history to forecast from, with the items that only the plan has, and the plan."""
        settings, saved = self.settings, self._fitted and self._fitted.history
        futr_df, plan_kind = opened(futr_df, settings)
        if df is None:
            history = self.history if futr_df is None else replace(self.history, kind=plan_kind)
            prediction.check_plan(history.panel, futr_df, settings)
        else:
            history = self._read(df, static_df, settings, as_fitted=saved is not None)
            if saved and not isinstance(df, History) and _is_only_the_latest(history.panel, saved):
                text = ONLY_THE_LATEST.format(history.panel.periods, saved.periods)
                warnings.warn(text, stacklevel=3)
        panel = suspects.treat(history.panel, settings.outliers)
        panel = plans.with_launches(panel, futr_df, settings, (saved or panel).ids)
        if (static_df := opened(static_df, settings)[0]) is None:
            return replace(history, panel=panel), futr_df
        cells.require_columns(static_df, [settings.id_col], "static_df")
        table = labels.gather([static_df], panel.ids, settings)
        latest = table.set_axis(panel.ids)
        latest = latest if history.latest is None else latest.combine_first(history.latest)
        return replace(history, panel=labels.relabelled(panel, table), latest=latest), futr_df

    def _ahead(self, panel: Panel, futr_df: pd.DataFrame | None) -> Panel:
        panel = plans.with_future(panel.tail(self.fitted.schema.reach), futr_df, self.settings)
        cautions = [*plans.cautions(panel, self.fitted.history, self.settings)]
        if holidays := self.fitted.schema.holidays:
            cautions += holidays.cautions(panel.grid_ahead(self.settings.h)[-1].year)
        for text in cautions:
            warnings.warn(text, stacklevel=4)
        return panel

    def check(
        self,
        df: Frame = None,
        futr_df: Frame = None,
        static_df: Frame = None,
        *,
        plan: bool = True,
        stock: Mapping[str, Any] | None = None,
        totals: Mapping[str, Any] | None = None,
        n_paths: int = PATHS,
    ) -> None:
        """Raises, before any training, what forecasting from `df` would. `stock` holds the terms of
        that method, and `totals` the `periods` and `by` of `predict_totals`."""
        (history, futr_df), settings = self._inputs(futr_df, df, static_df), self.settings
        check_paths(n_paths, 0, settings.h)
        if settings.holidays and not self._fitted:
            Holidays.fit(settings.holidays, history.panel.grid)
        if stock is not None:
            self._buyer(history, **stock)
        if totals is not None:
            request.resolve(history.panel, settings, **totals)
        if plan:
            plans.with_future(history.panel, futr_df, settings)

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
        history, futr_df = self._inputs(futr_df, df, static_df)
        panel = self._ahead(history.panel, futr_df)
        columns = prediction.summarise(self.predict_panel(panel), levels)
        return kinds.from_pandas(frames.to_frame(panel, self.settings, columns), history.kind)

    def simulate(
        self,
        futr_df: Frame = None,
        n_paths: int = 100,
        df: Frame = None,
        static_df: Frame = None,
        seed: int = 0,
    ) -> Frame:
        """Joint futures of all the series, with `predict`'s distribution in each period."""
        history, futr_df = self._inputs(futr_df, df, static_df)
        tables.check_room(history.panel, self.settings.h, n_paths, seed)
        paths = self._paths(history.panel, futr_df, n_paths, seed)
        return kinds.from_pandas(tables.paths_frame(paths, self.settings), history.kind)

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
        history, futr_df = self._inputs(futr_df, df, static_df)
        asked = request.resolve(history.panel, self.settings, periods, by, cumulative)
        paths = self._paths(history.panel, futr_df, n_paths, seed)
        return kinds.from_pandas(
            tables.totals(paths, self.settings, asked, by, *wanted), history.kind
        )

    def stock(
        self,
        lead_time: ByItem = None,
        review: ByItem = 0,
        service_level: ByItem = 95,
        fill_rate: ByItem = None,
        on_hand: ByItem = 0,
        pack: ByItem = None,
        *,
        on_order: Frame = None,
        holding_cost: ByItem = None,
        shortage_cost: ByItem = None,
        lost_sales: bool | None = None,
        min_order: ByItem = 0,
        price: ByItem = None,
        futr_df: Frame = None,
        df: Frame = None,
        static_df: Frame = None,
        n_paths: int = PATHS,
    ) -> Frame:
        """What to order of each item, so that its stock covers `lead_time` + `review` periods.

        A term is a number, a Series or dict by id, or a static column. `lead_time` is by default
        the rest of the horizon. A `fill_rate` takes the place of the service level, and the costs
        that of both. `lost_sales` is by default true with costs. `on_order` has the id, the first
        period in which an open order can be sold, and its `quantity`.
        """
        history, futr_df = self._inputs(futr_df, df, static_df)
        costs = holding_cost, shortage_cost, lost_sales
        terms = Terms(lead_time, review, service_level, fill_rate, pack, *costs, min_order)
        buyer = self._buyer(history, on_hand, on_order, price, **terms._asdict())
        paths = self._paths(history.panel, futr_df, n_paths, seed=0)
        fitted = self.fitted._replace(history=history.panel)
        factor = adjusting.factor(fitted, paths.dependence, buyer.policy)
        buyer = buyer._replace(policy=buyer.policy.leaner(factor))
        table = stock.orders(paths, buyer, history.panel, self.settings)
        table.attrs["holding_factor"] = factor
        return kinds.from_pandas(table, history.kind)

    def _buyer(
        self,
        history: History,
        on_hand: ByItem = 0,
        on_order: Frame = None,
        price: ByItem = None,
        **terms: Any,
    ) -> Buyer:
        panel, settings = history.panel, self.settings
        policy = Terms(**terms).resolve(panel, settings.h)
        shelves = position.shelves(on_hand, panel, history.latest)
        coming = position.arrivals(opened(on_order, settings)[0], panel, settings)
        prices = stock.prices(price, history.frame, panel, settings.id_col)
        return Buyer(policy, position.Position(shelves, coming), prices)

    def shelf(
        self,
        orders: Frame,
        *,
        on_order: Frame = None,
        futr_df: Frame = None,
        df: Frame = None,
        static_df: Frame = None,
        n_paths: int = PATHS,
    ) -> Frame:
        """Each period's arrivals, demand and shelf, for the rows of a list from `stock`, whose
        `order` may have been changed. Sales are lost if the list has `expected_lost`."""
        (history, futr_df), settings = self._inputs(futr_df, df, static_df), self.settings
        orders, on_order = (opened(frame, settings)[0] for frame in (orders, on_order))
        rows = shelf.listed_rows(orders, history.ids, settings)
        coming = position.arrivals(on_order, history.panel, settings)[rows]
        paths = self._paths(history.panel, futr_df, n_paths, seed=0, rows=rows)
        return kinds.from_pandas(shelf.project(paths, orders, coming, settings), history.kind)

    def _paths(
        self,
        panel: Panel,
        futr_df: pd.DataFrame | None,
        n_paths: int,
        seed: int,
        rows: np.ndarray | None = None,
    ) -> Paths:
        check_paths(n_paths, seed, self.settings.h)
        if self.dependence is None:
            warnings.warn(NO_DEPENDENCE, stacklevel=3)
        panel = self._ahead(panel, futr_df)
        panel = panel if rows is None else panel.of_rows(rows)
        return Paths(
            panel, self.predict_panel(panel), self.dependence or Dependence(), n_paths, seed
        )

    def predict_panel(self, panel: Panel) -> Counts:
        """The distributions [S, h] after a panel whose future covariates reach that far."""
        return prediction.predict(self.fitted.network, self.fitted.schema, panel)

    def make_future_dataframe(self, df: Frame = None) -> Frame:
        """The ids and dates that `futr_df` must cover."""
        history = self.history if df is None else self._read(df, None, self.settings, True)
        return kinds.from_pandas(frames.to_frame(history.panel, self.settings, {}), history.kind)

    def evaluate(
        self,
        df: Frame,
        n_windows: int = 1,
        static_df: Frame = None,
        *,
        step_size: int | None = None,
        refit: bool = False,
        **options: Any,
    ) -> Evaluation:
        """A backtest on each series' last `n_windows` horizons, `step_size` (by default h) apart.

        A fresh model trains on what precedes the first cutoff, or each one if `refit`. This one is
        left as it was.
        """
        settings = self.settings.replace(**options)
        history = self._read(df, static_df, settings, as_fitted=False)
        return Evaluation(history, settings, n_windows, step_size, refit)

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
        """`evaluate`'s forecasts."""
        windows = {"step_size": step_size, "refit": refit, **options}
        return self.evaluate(df, n_windows, static_df, **windows).forecasts(level)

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
        """`evaluate`'s scores, or with `by_series` its errors."""
        found = self.evaluate(df, n_windows, static_df, step_size=step_size, refit=refit)
        return found.errors() if by_series else found.scores()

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
        """`evaluate`'s totals."""
        found = self.evaluate(df, n_windows, static_df, step_size=step_size, refit=refit)
        return found.totals(periods, by, service_level)

    def backtest_stock(
        self,
        df: Frame,
        n_windows: int | None = None,
        static_df: Frame = None,
        *,
        step_size: int | None = None,
        refit: bool = False,
        **terms: Any,
    ) -> Frame:
        """`evaluate`'s stock, for those terms. By default the windows hold eight orders."""
        history = self._read(df, static_df, self.settings, as_fitted=False)
        if n_windows is None:
            n_windows = history.windows_to_play(self.settings.h, step_size, **terms)
        return self.evaluate(history, n_windows, step_size=step_size, refit=refit).stock(**terms)

    def routing(self, df: Frame = None, *, low: float = 0.0, spike: float = 2.0) -> Frame:
        """Each layer's use of its experts, overall and by regime. See `routing.analyse`."""
        history = self.history if df is None else self._read(df, None, self.settings, True)
        table = routing.analyse(*self.fitted[:2], history.panel, low, spike)
        return kinds.from_pandas(table.reset_index(), history.kind) if history.kind else table

    def save(self, path: str | Path) -> None:
        """Writes one file atomically. If the model came from that file, and another has been saved
        there since, it raises InputError. Under `torchrun`, only rank 0 writes."""
        saved = saving.Saved(
            self.settings, self.fitted, self.dependence, self._earlier, self.metadata
        )
        place = Path(path).resolve()
        checksum = saving.save(path, saved, self._checksums.get(place))
        if place in self._checksums:
            self._checksums[place] = checksum

    @classmethod
    def load(
        cls, path: str | Path, *, device: str | None = None, backend: BackendName = "auto"
    ) -> Forecaster:
        saved, checksum = saving.load(path, device=device, backend=backend)
        model = cls.from_settings(saved.settings)
        vars(model).update(pickling.attributes_of(saved))
        model._checksums[Path(path).resolve()] = checksum
        return model


def _is_only_the_latest(panel: Panel, history: Panel) -> bool:
    """Whether it has under a quarter of the history that the model has of the same series."""
    rows = cells.match_ids(panel.ids, history.ids)
    own, saved = (
        np.count_nonzero(~np.isnan(y)) for y in (panel.y[rows >= 0], history.y[rows[rows >= 0]])
    )
    return bool(4 * own < saved)
