"""What each feature set makes of a series' own sales, and the network that reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor, nn

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.groups import Groups, Places, last_known
from shmoe.forecast._inputs.pretrained.history import SINGLE_PERIODS, TOKENS, known_tokens
from shmoe.forecast._inputs.pretrained.inputs import Inputs
from shmoe.forecast._inputs.pretrained.lookups import YEARS, days_of, same_weeks
from shmoe.forecast._inputs.pretrained.network import PretrainedNetwork
from shmoe.forecast._inputs.pretrained.regressors import Regressors
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.scratch import network as scratch
from shmoe.forecast._inputs.scratch.anchors import add_anchors
from shmoe.forecast._inputs.scratch.cycles import Cycle
from shmoe.forecast._inputs.scratch.pull import limit_pull
from shmoe.forecast._inputs.scratch.sales import add_sales, tempered
from shmoe.nn.config import Batch
from shmoe.nn.model import Output, SwitchHurdle

# Their weights start at 0, and with larger inputs a brief tuning moves them far enough.
COVARIATE_GAIN = np.float32(3)


class History(NamedTuple):
    """Of some windows."""

    y: np.ndarray  # [B, reach], with 0 for unknown
    known: np.ndarray
    positions: np.ndarray  # the context's and the horizon's periods, in the grid
    rows: np.ndarray  # [B], in the panel
    origins: np.ndarray
    seen: np.ndarray  # the first column that each may read


class Summaries:
    """Set 1: the recent sales, and summaries of the older ones."""

    lacks: tuple[str, ...] = ()  # the inputs that only later sets have

    def __init__(self, schema: Schema, panel: Panel, grid: pd.Index) -> None:
        """`grid` runs to the end of the last horizon."""
        self.schema = schema
        self.cycles: list[Cycle] = []

    def add_history(self, history: History, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """Adds the inputs, and gives the last sales and the scale."""
        y, known = history.y[:, -self.schema.memory :], history.known[:, -self.schema.memory :]
        return last_known(y, known), add_sales(self.schema, y, known, groups)

    def tokens(self, groups: Groups, known: np.ndarray) -> np.ndarray:
        """Settles the encoder's inputs once all are added, and says which tokens it sees."""
        return known[:, -self.schema.context :]

    @staticmethod
    def complete(network: SwitchHurdle, places: dict[str, Places]) -> SwitchHurdle:
        """The network that turns these batches into the forecast, with the given one's layers."""
        return network

    def initialise(self, network: SwitchHurdle, places: dict[str, Places]) -> None:
        """Changes a new network's weights."""

    def train_on(
        self, network: nn.Module, batch: Batch, forced: Tensor | None, places: dict[str, Places]
    ) -> tuple[Output, Batch]:
        """The network's forecast as an objective takes it, with the gradient to follow."""
        return network(batch, forced), batch


class Anchors(Summaries):
    """Set 2: also a whole distribution for each step, which the network corrects."""

    def __init__(self, schema: Schema, panel: Panel, grid: pd.Index) -> None:
        super().__init__(schema, panel, grid)
        self.cycles = [Cycle(name, grid, schema) for name in schema.cycles]

    def add_history(self, history: History, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        y, known = tempered(history.y), history.known
        echoes = [cycle.echo(y, known, history.positions) for cycle in self.cycles]
        add_anchors(self.schema, y, known, echoes, groups)
        return super().add_history(history._replace(y=y), groups)

    @staticmethod
    def complete(network: SwitchHurdle, places: dict[str, Places]) -> SwitchHurdle:
        return scratch.AnchoredNetwork.around(network, places)

    def initialise(self, network: SwitchHurdle, places: dict[str, Places]) -> None:
        scratch.start_at_anchors(network, places["future"])

    def train_on(
        self, network: nn.Module, batch: Batch, forced: Tensor | None, places: dict[str, Places]
    ) -> tuple[Output, Batch]:
        """With a scale for each step, which spares converting to the batch's own."""
        corrections, routings = network(batch, forced, anchors=False)
        raw, scale = scratch.anchored(corrections, batch.future_real, places["future"])
        batch = batch._replace(scale=scale)
        largest = scratch.largest_sale(batch.static_real, places["static"])
        return limit_pull(Output(raw, routings), batch, largest), batch


class Pretrained(Summaries):
    """Set 6: the history in blocks, its matches in earlier cycles, and the panel's other series."""

    matches_week_numbers = True

    def __init__(self, schema: Schema, panel: Panel, grid: pd.Index) -> None:
        super().__init__(schema, panel, grid)
        assert schema.peers is not None
        frequency, times = schema.frequency, days_of(grid, schema.frequency)
        by_calendar = same_weeks(frequency, times) if self.matches_week_numbers else None
        if schema.holidays and 1 <= frequency.days < 14:
            dates = grid.tz_localize(None)
            matches = (schema.holidays.matches(dates, years + 1) for years in range(YEARS))
            by_calendar = np.stack([days_of(each, frequency) for each in matches])
        leads = np.arange(1, schema.horizon + 1)
        self._inputs = Inputs(frequency, times, schema.peers, leads, by_calendar)
        self._longest, self.regressors = len(grid) - schema.horizon, Regressors(panel, schema)

    def add_history(self, history: History, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        y, known = history.y[:, -self._longest :], history.known[:, -self._longest :]
        spans = y.shape[1], self.schema.horizon
        told = self.regressors.told(history.rows, history.origins, *spans, history.seen)
        starts = history.positions[:, self.schema.context]
        return last_known(y, known), self._inputs.add(y, known, starts, told, groups)

    def tokens(self, groups: Groups, known: np.ndarray) -> np.ndarray:
        """Covariates and the calendar go with the tokens that are single periods."""
        is_single, past = np.arange(TOKENS) >= TOKENS - SINGLE_PERIODS, groups.past
        _, own = past.places["lift"]
        past.reals[own:] = [real * is_single for real in past.reals[own:]]
        past.codes = [code * is_single for code in past.codes]
        for group in groups:
            for name, (first, stop) in group.places.items():
                if name.startswith("covariate "):
                    group.reals[first:stop] = [COVARIATE_GAIN * r for r in group.reals[first:stop]]
        return known_tokens(known.T[::-1])

    @staticmethod
    def complete(network: SwitchHurdle, places: dict[str, Places]) -> SwitchHurdle:
        return PretrainedNetwork.around(network, places)


class WithoutIntervals(Pretrained):
    """Set 5."""

    lacks: tuple[str, ...] = ("growth", "largest echoes", "interval")


class WeeksByDate(WithoutIntervals):
    """Set 4: weeks are matched by their dates alone."""

    matches_week_numbers = False


class WithoutRhythm(WeeksByDate):
    """Set 3."""

    lacks = (*WithoutIntervals.lacks, "echoes now", "rhythm")


FEATURE_SETS: dict[int, type[Summaries]] = {
    1: Summaries,
    2: Anchors,
    3: WithoutRhythm,
    4: WeeksByDate,
    5: WithoutIntervals,
    6: Pretrained,
}
