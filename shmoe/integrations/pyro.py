"""Makes `HurdleNegativeBinomial` one of Pyro's distributions, once Pyro is imported."""

from __future__ import annotations

from typing import Any

from shmoe.nn.distribution import HurdleNegativeBinomial


def install(mixin: Any) -> None:
    """`mixin` is `TorchDistributionMixin`, which cannot be a base class without importing Pyro."""
    for base in mixin.__mro__:
        for name, member in vars(base).items():
            is_for_callers = name == "__call__" or not name.startswith("_")
            if is_for_callers and name not in dir(HurdleNegativeBinomial):
                setattr(HurdleNegativeBinomial, name, member)
    mixin.register(HurdleNegativeBinomial)  # a plate expands only the mixin's instances
