"""What each feature set makes of a series' own sales, and the network that reads it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.forecast._model.frozen import network as anchored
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

    def for_training(self, output: Output, batch: Batch, places: dict[str, Places]) -> Output:
        """The same values, with the gradient that training follows."""
        return output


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
        is_complete = isinstance(network, anchored.AnchoredNetwork)
        return network if is_complete else anchored.AnchoredNetwork.around(network, places)

    def initialise(self, network: SwitchHurdle, places: dict[str, Places]) -> None:
        anchored.start_at_anchors(network, places["future"])

    def for_training(self, output: Output, batch: Batch, places: dict[str, Places]) -> Output:
        return limit_pull(output, batch, anchored.largest_sale(batch.static_real, places["static"]))


FEATURE_SETS: dict[int, type[Summaries]] = {1: Summaries, 2: Anchors}
