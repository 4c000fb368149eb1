"""What a fit leaves: a network, the schema of its inputs, and the history to forecast from."""

from __future__ import annotations

from typing import Any, NamedTuple

from shmoe.forecast._data import suspects
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast.settings import SIZES, Settings
from shmoe.nn.model import SwitchHurdle


class Fitted(NamedTuple):
    network: SwitchHurdle
    schema: Schema
    history: Panel  # the fit's last `schema.reach` periods and all that joined them, as treated

    @property
    def bars(self) -> suspects.Bars:
        """Those of the fit."""
        return suspects.Bars(*self.schema.bars or ())

    def found(self) -> dict[str, object]:
        """The settings of its network."""
        sizes = {name: getattr(self.network.config, name) for name in SIZES}
        return sizes | {"feature_set": self.schema.feature_set}

    def described(self, settings: Settings) -> Settings:
        """With its network, and with the covariates of a panel that was built by hand."""
        schema = self.schema
        roles = {"futr": schema.future, "hist": schema.past, "stat": schema.static}
        lists = {f"{role}_exog_list": tuple(names) for role, names in roles.items()}
        changes = {k: own for k, own in lists.items() if set(own) != set(getattr(settings, k))}
        start = "pretrained" if schema.peers else "scratch"
        return settings.replace(**changes).filled(start=start, **self.found())


class Earlier(NamedTuple):
    """A model before a join, as far as that changed it."""

    end: Panel  # see `undoing`
    periods: int
    metadata: dict[str, Any]
