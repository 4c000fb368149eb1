"""Reads other feed-forward blocks' weights in SwitchMoE's layout, or says why it cannot."""

from __future__ import annotations

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from shmoe.ops.checks import check_rank, check_tensor

# Blocks whose router is a plain softmax over a linear map. Others with the same parameter names
# use sigmoids, groups or scale factors, and would load without complaint but compute wrongly.
SOFTMAX_BLOCKS = (
    "MixtralSparseMoeBlock",
    "OlmoeSparseMoeBlock",
    "Qwen2MoeSparseMoeBlock",
    "Qwen3MoeSparseMoeBlock",
)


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
    kind = type(block).__name__
    if not any(base.__name__ in SOFTMAX_BLOCKS for base in type(block).__mro__):
        raise TypeError(f"block is a {kind}, but must be one of {', '.join(SOFTMAX_BLOCKS)}")
    weights = dict(block.named_parameters())
    names = ("gate.weight", "experts.gate_up_proj", "experts.down_proj")
    if not weights.keys() >= set(names):
        raise ValueError(f"this {kind} lacks {', '.join(names)}, the layout of transformers 5")
    if extra := sorted(weights.keys() - set(names)):
        raise ValueError(
            f"this {kind} also has {', '.join(extra)}. SwitchMoE has no shared expert and no "
            "biases: delete those parts from the block, convert the rest, and add them beside it"
        )
    probe = torch.linspace(-3, 3, 7)
    if not torch.allclose(block.experts.act_fn(probe), F.silu(probe)):
        raise ValueError(f"this {kind} uses {block.experts.act_fn}, but SwiGLU needs SiLU")
    if getattr(block, "jitter_noise", 0):
        warnings.warn(f"SwitchMoE leaves out this {kind}'s training jitter", stacklevel=3)
    # Renormalised over one expert, the weight is exactly 1.
    lone = transformers_routing(block, force_top1)[0] == 1
    router, gate_up, down = (weights[name] for name in names)
    return router, gate_up, down, "ste" if lone and _renormalizes(block) else "switch"


def _renormalizes(block: Any) -> bool:
    return bool(getattr(block.gate, "norm_topk_prob", True))  # Mixtral always does


def transformers_routing(block: Any, force_top1: bool) -> tuple[int, bool]:
    """SwitchMoE's `top_k` and `renormalize` for the block."""
    top_k = 1 if force_top1 else block.gate.top_k
    return top_k, top_k > 1 and _renormalizes(block)
