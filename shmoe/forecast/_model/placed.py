"""A network that reads some of its inputs by name."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

from shmoe.forecast._model.groups import Places
from shmoe.nn.model import SwitchHurdle

Network = TypeVar("Network", bound="PlacedNetwork")


class PlacedNetwork(SwitchHurdle):
    """As with any SwitchHurdle, its raw outputs and its batch's scale are the forecast. The
    decoder's loop feeds back the mean of its layers' own outputs."""

    places: dict[str, Places]

    @classmethod
    def around(cls: type[Network], network: SwitchHurdle, places: dict[str, Places]) -> Network:
        """It shares that network's layers."""
        if isinstance(network, cls):
            return network
        result: Any = copy.copy(network)
        result.__class__, result.places = cls, places
        return result
