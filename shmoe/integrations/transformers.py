"""Importing this registers `experts_implementation="shmoe"` with transformers 5.

The model keeps its own router, parameters and state dict. Only its experts run on shmoe's kernels.
`SwitchMoEMixin` is for a model that holds SwitchMoE layers of its own.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from shmoe.integrations.fallbacks import warn_once
from shmoe.nn.holders import IMPLEMENTATION, holds_torchao, is_hooked
from shmoe.nn.moe import SwitchMoE
from shmoe.ops.call_checks import is_autocast, lacking
from shmoe.ops.experts import Lora, grouped_experts
from shmoe.ops.quantized_tensor import QuantizedTensor
from shmoe_kernels import formats
from shmoe_kernels._activation import Activation
from shmoe_kernels.formats import Matrices, is_torchao

try:
    from transformers import PreTrainedModel
    from transformers.integrations.finegrained_fp8 import ALL_FP8_EXPERTS_FUNCTIONS, FP8Experts
    from transformers.integrations.moe import ALL_EXPERTS_FUNCTIONS

    from shmoe.integrations import checkpoints
    from shmoe.integrations.gates import activation_of
except ImportError as error:
    raise ImportError(
        f"shmoe.integrations.transformers needs shmoe's `transformers` extra ({error})"
    ) from error

DEFAULT = "auto" if "auto" in ALL_EXPERTS_FUNCTIONS else "grouped_mm"  # of transformers


def _stored(module: Any) -> tuple[Matrices, Matrices] | str:
    """The projections, or what they have that the kernels lack."""
    weights = module.gate_up_proj if module.has_gate else module.up_proj, module.down_proj
    for weight in weights:
        is_known = type(weight) is QuantizedTensor or is_torchao(weight)
        if not is_known and hasattr(weight, "__tensor_flatten__"):
            return f"{type(weight).__name__} weights"  # sharded, or of a library other than torchao
    found = formats.read(*weights)
    if isinstance(found, str) or not getattr(module, "is_transposed", False):
        return found
    return found[0].mT, found[1].mT


def _for_kernels(module: Any) -> tuple[Activation, Matrices, Matrices] | str:
    """The formula and the projections, or what they have that the kernels lack."""
    if isinstance(activation := activation_of(module), str):
        return activation
    return found if isinstance(found := _stored(module), str) else (activation, *found)


def _dispatches(function: Any) -> bool:
    """Whether it is transformers' wrapper, which hands its arguments to an implementation."""
    return "experts_interface" in getattr(getattr(function, "__code__", None), "co_freevars", ())


def obstacle_to_adapters(module: nn.Module) -> str | None:
    """What keeps LoRAs that are given to its forward from reaching the kernels."""
    if not _dispatches(type(module).forward):
        return "a forward of its own"
    if not isinstance(found := _for_kernels(module), str):
        return None
    return None if holds_torchao(module) and not isinstance(activation_of(module), str) else found


def _eager_forward(module: nn.Module) -> Callable[..., Tensor]:
    """The forward that the model's authors wrote, from inside transformers' dispatching wrapper."""
    for owner in type(module).__mro__:
        forward: Any = vars(owner).get("forward")
        if _dispatches(forward):
            while _dispatches(forward):
                forward = forward.__wrapped__
            return forward
    return ALL_EXPERTS_FUNCTIONS["grouped_mm"]


def _widened(module: Any) -> Any:
    """A twin for one call, with torchao's weights dequantised."""
    twin = copy.copy(module)
    twin._parameters = {
        name: p.dequantize() if is_torchao(p) else p for name, p in module._parameters.items()
    }
    return twin


def _fall_back(module: Any, *slots: Tensor) -> Tensor:
    """transformers' default, or the model's own forward for the types and sizes that it refuses,
    and last that on dequantised weights."""
    known = ALL_FP8_EXPERTS_FUNCTIONS if isinstance(module, FP8Experts) else ALL_EXPERTS_FUNCTIONS
    try:
        return known[DEFAULT](module, *slots)
    except (RuntimeError, TypeError, ImportError):
        eager = _eager_forward(module)
    try:
        return eager(module, *slots)
    except NotImplementedError:  # torchao's tensors have only some operations
        return eager(_widened(module), *slots)


def _on_kernels(
    module: Any,
    activation: Activation,
    w_in: Matrices,
    w_out: Matrices,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    loras: dict[str, Lora],
) -> Tensor:
    experts = w_out.shape[0]
    if not w_out.format.is_quantized and x.dtype != w_out.data.dtype and not is_autocast(x):
        x = x.to(w_out.data.dtype)  # as transformers' default does, after a float32 norm
    options: dict[str, Any] = {"activation": activation, **loras}
    if getattr(module, "has_bias", False):
        b_in = module.gate_up_proj_bias if module.has_gate else module.up_proj_bias
        options |= {"gate_up_bias": b_in, "down_bias": module.down_proj_bias}
    if not getattr(module, "has_post_expert_norm", False):
        return grouped_experts(x, index, weights, w_in, w_out, **options)

    # The norm comes before the weights, so each slot runs as a token of its own.
    slots = index.reshape(-1, 1)
    rows, ones = x.repeat_interleave(index.shape[1], 0), torch.ones_like(slots, dtype=weights.dtype)
    each = grouped_experts(rows, slots, ones, w_in, w_out, **options)
    each = module._apply_post_expert_norm(each, slots.flatten().clamp(0, experts - 1))
    weights = torch.where((index >= 0) & (index < experts), weights, 0)
    return (each.unflatten(0, index.shape) * weights[..., None]).sum(1)


def experts_forward(
    module: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor, **loras: Lora
) -> Tensor:
    """Runs a transformers experts module, on transformers' own code if the kernels cannot.

    It keeps no weights: LoRA and expert parallelism swap them between calls.
    """
    slots, found = (hidden_states, top_k_index, top_k_weights), _for_kernels(module)
    if isinstance(found, str) and loras:
        warn_once(type(module).__name__, found, "dequantised weights")
        if isinstance(found := _for_kernels(_widened(module)), str):
            raise lacking(found)
    if isinstance(found, str):
        warn_once(type(module).__name__, found, "transformers' code")
        return _fall_back(module, *slots)
    y = _on_kernels(module, *found, *slots, loras)
    return y.to(hidden_states.dtype)  # as transformers' own do under autocast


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
    bias = module.routing_bias
    if bias is not None and not getattr(bias, "_is_hf_initialized", False):
        bias.zero_()


class SwitchMoEMixin:
    """List it before the `PreTrainedModel` base. Without it, transformers leaves the weights that a
    checkpoint lacks as uninitialised memory, since it knows only torch's own layers."""

    def initialize_weights(self: Any) -> None:
        _initialize_layers(self, self)
        super().initialize_weights()  # type: ignore[misc]

    def _get_name(self) -> str:
        """By this name the Trainer decides whether to shift the labels that it smooths."""
        bases = (c for c in type(self).__mro__ if c.__module__.startswith("transformers.models."))
        return next(bases, type(self)).__name__


def hold_quantized(model: nn.Module) -> None:
    """Runs the experts on the kernels, and lets the outermost `PreTrainedModel` be saved."""
    for module in model.modules():
        if is_hooked(module):
            cast(Any, module).config._experts_implementation_internal = IMPLEMENTATION
    if owner := next((m for m in model.modules() if isinstance(m, PreTrainedModel)), None):
        checkpoints.attach(owner)


checkpoints.install()
ALL_EXPERTS_FUNCTIONS.register(IMPLEMENTATION, experts_forward)
ALL_FP8_EXPERTS_FUNCTIONS.register(IMPLEMENTATION, experts_forward)  # or the name would raise
