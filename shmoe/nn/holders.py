"""The modules that hold experts: shmoe's own, and those of transformers."""

from __future__ import annotations

from torch import Tensor, nn

from shmoe.nn.moe import SwitchMoE

PROJECTIONS = ("gate_up_proj", "up_proj", "down_proj")


def is_hooked(module: nn.Module) -> bool:
    """Whether it is an experts module of transformers, whose implementation can be chosen."""
    return hasattr(module, "has_gate") and hasattr(module, "config")


def projections_of(module: nn.Module) -> dict[str, Tensor]:
    """Its experts' matrices by name, or none for any other module."""
    if not (isinstance(module, SwitchMoE) or is_hooked(module)):
        return {}
    found = {name: getattr(module, name, None) for name in PROJECTIONS}
    return {name: weights for name, weights in found.items() if isinstance(weights, Tensor)}
