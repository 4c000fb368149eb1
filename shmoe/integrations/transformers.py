"""Importing this registers `experts_implementation="shmoe"` with transformers 5.

The model keeps its own router, parameters and state dict. Only its experts run on shmoe's kernels.
`SwitchMoEMixin` is for a model that holds SwitchMoE layers of its own.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from shmoe.nn.moe import SwitchMoE
from shmoe.ops.checks import FLOATS
from shmoe.ops.experts import grouped_experts

try:
    from transformers import PreTrainedModel
    from transformers.activations import GELUActivation, SiLUActivation
    from transformers.integrations.finegrained_fp8 import ALL_FP8_EXPERTS_FUNCTIONS
    from transformers.integrations.moe import ALL_EXPERTS_FUNCTIONS, _default_apply_gate
except ImportError as error:
    raise ImportError(
        f"shmoe.integrations.transformers needs shmoe's `transformers` extra ({error})"
    ) from error

NAME = "shmoe"

# Each flag that transformers sets on an experts module: the value that our kernels compute, and
# what the other value means.
_LAYOUT = {
    "is_transposed": (False, "transposed weights"),
    "is_concatenated": (True, "interleaved gate and up rows"),
    "has_bias": (False, "biases"),
    "has_post_expert_norm": (False, "a norm after each expert"),
}

_warned: set[tuple[str, str]] = set()


def _is_silu(function: Any) -> bool:
    """Subclasses do not count: they may compute anything."""
    return function is F.silu or type(function) in (SiLUActivation, nn.SiLU)


def _is_gelu(function: Any) -> bool:
    exact = type(function) is nn.GELU and function.approximate == "none"
    return exact or function is F.gelu or type(function) is GELUActivation


def _unknown_formula(module: Any) -> str | None:
    """What the module computes that the kernels do not, if anything."""
    for flag, (ours, meaning) in _LAYOUT.items():
        if getattr(module, flag, ours) != ours:
            return meaning
    own_gate = type(module)._apply_gate is not _default_apply_gate or "_apply_gate" in vars(module)
    if module.has_gate and own_gate:
        return "a gate of its own"
    function = getattr(module, "act_fn", None)
    if not (_is_silu if module.has_gate else _is_gelu)(function):
        return f"the activation {getattr(function, '__name__', type(function).__name__)}"
    return None


def _unknown_storage(*weights: Tensor) -> str | None:
    for weight in weights:
        if hasattr(weight, "__tensor_flatten__"):  # sharded or quantised
            return f"{type(weight).__name__} weights"
        if weight.dtype not in FLOATS:
            return f"{weight.dtype} weights"
    return None


def _eager_forward(module: nn.Module) -> Callable[..., Tensor]:
    """The forward that the model's authors wrote, from inside transformers' dispatching wrapper."""

    def dispatches(function: Any) -> bool:
        return "experts_interface" in getattr(
            getattr(function, "__code__", None), "co_freevars", ()
        )

    for owner in type(module).__mro__:
        forward: Any = vars(owner).get("forward")
        if dispatches(forward):
            while dispatches(forward):
                forward = forward.__wrapped__
            return forward
    return ALL_EXPERTS_FUNCTIONS["grouped_mm"]


def experts_forward(
    module: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
) -> Tensor:
    """Runs a transformers experts module, on transformers' own code if the kernels cannot.

    It caches nothing: LoRA and expert parallelism swap the module's weights between calls.
    """
    obstacle = _unknown_formula(module)
    if obstacle is None:
        weights = module.gate_up_proj if module.has_gate else module.up_proj, module.down_proj
        obstacle = _unknown_storage(*weights)
    if obstacle is None:
        activation = "swiglu" if module.has_gate else "gelu"
        y = grouped_experts(
            hidden_states, top_k_index, top_k_weights, *weights, activation=activation
        )
        return y.to(hidden_states.dtype)  # as transformers' own do under autocast
    kind = type(module).__name__
    if (kind, obstacle) not in _warned:
        _warned.add((kind, obstacle))
        message = (
            f"{kind} has {obstacle}, which shmoe's kernels lack, so it runs on transformers' code"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _eager_forward(module)(module, hidden_states, top_k_index, top_k_weights)


@torch.no_grad()
def _initialize_layers(module: nn.Module, owner: Any) -> None:
    """Draws each missing matrix as the nearest model draws an `nn.Linear`."""
    owner = module if isinstance(module, PreTrainedModel) else owner
    for child in module.children():
        _initialize_layers(child, owner)
    if not isinstance(module, SwitchMoE) or getattr(module, "_is_hf_initialized", False):
        return
    for weight in module.parameters(recurse=False):
        if not getattr(weight, "_is_hf_initialized", False):
            for matrix in weight.view(-1, *weight.shape[-2:]):
                outputs, inputs = matrix.shape
                linear = nn.Linear(inputs, outputs, device=weight.device, dtype=weight.dtype)
                owner._init_weights(linear)
                matrix.copy_(linear.weight)


class SwitchMoEMixin:
    """List it before the `PreTrainedModel` base. Without it, transformers leaves the weights that a
    checkpoint lacks as uninitialised memory, since it knows only torch's own layers."""

    def initialize_weights(self: Any) -> None:
        _initialize_layers(self, self)
        super().initialize_weights()  # type: ignore[misc]


ALL_EXPERTS_FUNCTIONS.register(NAME, experts_forward)
ALL_FP8_EXPERTS_FUNCTIONS.register(NAME, experts_forward)  # where an unknown name would raise
