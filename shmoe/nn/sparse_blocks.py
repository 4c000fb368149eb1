"""Reads transformers' sparse blocks as SwitchMoE's arguments and state, or says why it cannot."""

from __future__ import annotations

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

# Blocks are known by name. Others with the same parameters route in other ways, and would load
# without complaint but compute wrongly.
SOFTMAX_BLOCKS = (
    "GraniteMoeMoE",
    "GraniteMoeHybridMoE",
    "GraniteMoeSharedMoE",
    "MixtralSparseMoeBlock",
    "OlmoeSparseMoeBlock",
    "Qwen2MoeSparseMoeBlock",
    "Qwen3MoeSparseMoeBlock",
)
SIGMOID_BLOCKS = ("DeepseekV3MoE", "Glm4MoeMoE", "Glm4MoeLiteMoE")


def _is_one_of(block: Any, kinds: tuple[str, ...]) -> bool:
    return any(base.__name__ in kinds for base in type(block).__mro__)


def _check_silu(kind: str, part: Any) -> None:
    probe = torch.linspace(-3, 3, 7)
    if not torch.allclose(part.act_fn(probe), F.silu(probe)):
        raise ValueError(f"this {kind} uses {part.act_fn}, but SwiGLU needs SiLU")


def _gate_options(block: Any, gate: Any, force_top1: bool) -> dict[str, Any]:
    top_k = 1 if force_top1 else gate.top_k
    renormalize = bool(getattr(gate, "norm_topk_prob", True))  # Mixtral and Granite always do
    options = {"top_k": top_k, "gate": "switch", "renormalize": renormalize}
    if not _is_one_of(block, SIGMOID_BLOCKS):
        if top_k == 1 and renormalize:  # the weight is exactly 1
            return {"top_k": 1, "gate": "ste", "renormalize": False}
        return options
    if gate.topk_group < gate.num_group:
        options |= {"num_groups": gate.num_group, "top_groups": gate.topk_group}
    return options | {"score": "sigmoid", "route_scale": gate.routed_scaling_factor}


def read(block: Any, force_top1: bool) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The arguments and the state dict that give the block's output."""
    kind, known = type(block).__name__, SOFTMAX_BLOCKS + SIGMOID_BLOCKS
    if not _is_one_of(block, known):
        raise TypeError(f"block is a {kind}, but must be one of {', '.join(known)}")
    unread = dict(block.named_parameters())

    def take(name: str) -> Tensor:
        if name not in unread:
            raise ValueError(f"this {kind} lacks {name}, which it has in transformers 5")
        return unread.pop(name)

    router = "router" if hasattr(block, "router") else "gate"
    state = {name: take(f"experts.{name}") for name in ("gate_up_proj", "down_proj")}
    state["router_weight"] = take(f"{router}.weight")
    _check_silu(kind, block.experts)
    options = _gate_options(block, getattr(block, router), force_top1)
    if _is_one_of(block, SIGMOID_BLOCKS):
        state["routing_bias"] = block.gate.e_score_correction_bias.float()

    for name in {"shared_expert", "shared_experts"} & dict(block.named_children()).keys():
        gate, up, down = (take(f"{name}.{part}_proj.weight") for part in ("gate", "up", "down"))
        _check_silu(kind, getattr(block, name))
        shared = {"shared.w_in.weight": torch.cat([gate, up]), "shared.w_out.weight": down}
        if has_gate := "shared_expert_gate.weight" in unread:
            shared["shared.gate.weight"] = take("shared_expert_gate.weight")
        if len(gate):
            state |= shared
            options |= {"d_shared": len(gate), "shared_gate": has_gate}

    if unread:
        raise ValueError(f"this {kind} also has {', '.join(sorted(unread))}, which SwitchMoE lacks")
    if getattr(block, "jitter_noise", 0):
        warnings.warn(f"SwitchMoE leaves out this {kind}'s training jitter", stacklevel=3)
    return options, state
