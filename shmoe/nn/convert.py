"""Reads other feed-forward blocks' weights in SwitchMoE's layout, or says why it cannot."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from shmoe.nn import _blocks
from shmoe.nn._blocks import SOFTMAX_BLOCKS as SOFTMAX_BLOCKS
from shmoe.ops.checks import check_rank, check_tensor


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


def dense_weights(
    gate: nn.Linear | Tensor, up: nn.Linear | Tensor, down: nn.Linear | Tensor
) -> tuple[Tensor, Tensor]:
    """One expert's gate_up_proj [2h, d] and down_proj [d, h]."""
    gate, up, down = _weight("gate", gate), _weight("up", up), _weight("down", down)
    check_rank("gate", gate, "hd")
    check_tensor("up", up, gate.shape, (gate.dtype,), gate.device)
    check_tensor("down", down, gate.shape[::-1], (gate.dtype,), gate.device)
    return torch.cat([gate, up]), down


def transformers_weights(block: Any, force_top1: bool) -> tuple[Tensor, Tensor, Tensor, str]:
    """router_weight, gate_up_proj, down_proj, and the gate that gives the block's output."""
    options, state = _blocks.read(block, force_top1)
    if more := sorted(state.keys() - _blocks.ROUTED.keys()):
        raise ValueError(
            f"this block also needs {', '.join(more)}; use SwitchMoE.from_transformers"
        )
    return state["router_weight"], state["gate_up_proj"], state["down_proj"], options["gate"]


def transformers_routing(block: Any, force_top1: bool) -> tuple[int, bool]:
    """SwitchMoE's `top_k` and `renormalize` for a block with softmax scores."""
    top_k = 1 if force_top1 else block.gate.top_k
    return top_k, top_k > 1 and _blocks.renormalizes(block)
