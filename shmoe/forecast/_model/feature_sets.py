"""What each feature set makes of a series' own sales, and the network that reads it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from torch import Tensor, nn

from shmoe.forecast._model.frozen import network as frozen
from shmoe.forecast._model.frozen.anchors import add_anchors
from shmoe.forecast._model.frozen.cycles import Cycle
from shmoe.forecast._model.frozen.pull import limit_pull
from shmoe.forecast._model.frozen.sales import add_sales, tempered
from shmoe.forecast._model.groups import Groups, Places, last_known
from shmoe.forecast._model.schema import Schema
from shmoe.nn.config import Batch
from shmoe.nn.model import Output, SwitchHurdle


class Summaries:
    """Set 1: the recent sales, and summaries of the older ones."""

    def __init__(self, schema: Schema, grid: pd.Index) -> None:
        """`grid` runs to the end of the last horizon."""
        self.schema = schema
        self.cycles: list[Cycle] = []

    def add_history(
        self, y: np.ndarray, known: np.ndarray, positions: np.ndarray, groups: Groups
    ) -> tuple[np.ndarray, np.ndarray]:
        """Adds the inputs for y [B, reach], and gives the last sales and the scale. `positions` are
        the context's and the horizon's, in the grid."""
        y, known = y[:, -self.schema.memory :], known[:, -self.schema.memory :]
        return last_known(y, known), add_sales(self.schema, y, known, groups)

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

    def __init__(self, schema: Schema, grid: pd.Index) -> None:
        super().__init__(schema, grid)
        self.cycles = [Cycle(name, grid, schema) for name in schema.cycles]

    def add_history(
        self, y: np.ndarray, known: np.ndarray, positions: np.ndarray, groups: Groups
    ) -> tuple[np.ndarray, np.ndarray]:
        y = tempered(y)
        echoes = [cycle.echo(y, known, positions) for cycle in self.cycles]
        add_anchors(self.schema, y, known, echoes, groups)
        return super().add_history(y, known, positions, groups)

    @staticmethod
    def complete(network: SwitchHurdle, places: dict[str, Places]) -> SwitchHurdle:
        is_complete = isinstance(network, frozen.AnchoredNetwork)
        return network if is_complete else frozen.AnchoredNetwork.around(network, places)

    def initialise(self, network: SwitchHurdle, places: dict[str, Places]) -> None:
        frozen.start_at_anchors(network, places["future"])

    def train_on(
        self, network: nn.Module, batch: Batch, forced: Tensor | None, places: dict[str, Places]
    ) -> tuple[Output, Batch]:
        """With a scale for each step, which spares converting to the batch's own."""
        corrections, routings = network(batch, forced, anchors=False)
        raw, scale = frozen.anchored(corrections, batch.future_real, places["future"])
        batch = batch._replace(scale=scale)
        largest = frozen.largest_sale(batch.static_real, places["static"])
        return limit_pull(Output(raw, routings), batch, largest), batch


FEATURE_SETS: dict[int, type[Summaries]] = {1: Summaries, 2: Anchors}
