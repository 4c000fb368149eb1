"""The modules that hold experts: shmoe's own, and those of transformers."""

from __future__ import annotations

from typing import Any, cast

from torch import Tensor, nn

from shmoe.nn.moe import SwitchMoE
from shmoe_kernels.formats import is_torchao

PROJECTIONS = ("gate_up_proj", "up_proj", "down_proj")
IMPLEMENTATION = "shmoe"  # its name among transformers' implementations of experts


def is_hooked(module: nn.Module) -> bool:
    """Whether it is an experts module of transformers, whose implementation can be chosen."""
    return hasattr(module, "has_gate") and hasattr(module, "config")


def runs_on_shmoe(module: nn.Module) -> bool:
    if is_hooked(module):
        return cast(Any, module).config._experts_implementation == IMPLEMENTATION
    return isinstance(module, SwitchMoE)


def projections_of(module: nn.Module) -> dict[str, Tensor]:
    """Its experts' matrices by name, or none for any other module."""
    if not (isinstance(module, SwitchMoE) or is_hooked(module)):
        return {}
    found = {name: getattr(module, name, None) for name in PROJECTIONS}
    return {name: weights for name, weights in found.items() if isinstance(weights, Tensor)}


def holds_torchao(module: nn.Module) -> bool:
    return any(map(is_torchao, projections_of(module).values()))
