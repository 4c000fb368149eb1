"""A network that reads some of its inputs by name."""

from __future__ import annotations

from typing import TypeVar

from shmoe.forecast._inputs.groups import Places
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
        result = cls.__new__(cls)
        vars(result).update(vars(network), places=places)
        return result
