"""Reads a dense feed-forward block's weights in SwitchMoE's layout, or says why it cannot."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe_kernels._activation import Activation
from shmoe_kernels.checks import check_rank, check_tensor


def _weight(name: str, source: nn.Linear | Tensor) -> Tensor:
    if isinstance(source, nn.Linear):
        if source.bias is not None and source.bias.any():
            raise ValueError(f"{name} has a bias, but SwitchMoE's experts have none")
        return source.weight
    if not isinstance(source, Tensor):
        raise TypeError(
            f"{name} is a {type(source).__name__}, but must be an nn.Linear or a tensor"
        )
    return source


def read(
    gate: nn.Linear | Tensor,
    up: nn.Linear | Tensor,
    down: nn.Linear | Tensor,
    activation: Activation,
) -> tuple[Tensor, Tensor]:
    """One expert's gate_up_proj [2h, d] and down_proj [d, h]."""
    if not activation.gated:
        raise ValueError(f"the block has a gate and an up, but {activation} is not gated")
    gate, up, down = _weight("gate", gate), _weight("up", up), _weight("down", down)
    check_rank("gate", gate, "hd")
    check_tensor("up", up, gate.shape, (gate.dtype,), gate.device)
    check_tensor("down", down, gate.shape[::-1], (gate.dtype,), gate.device)
    return torch.stack([gate, up], int(activation.interleaved)).flatten(0, 1), down
