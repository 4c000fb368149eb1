"""Hands peft's LoRA of an expert's projection to the kernels as its two factors.

peft would add their product to every expert in every pass. `import shmoe` installs this once peft
is imported. It changes only the layers that wrap a `SwitchMoE`, or experts that run on shmoe.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from peft.tuners.lora.layer import ParamWrapper
from torch import Tensor

from shmoe.integrations import adapted_bias
from shmoe.integrations.fallbacks import warn_once
from shmoe.nn.holders import runs_on_shmoe
from shmoe.nn.moe import SwitchMoE
from shmoe.ops.experts import Lora

KEYWORDS = {"gate_up_proj": "gate_up_lora", "up_proj": "gate_up_lora", "down_proj": "down_lora"}


def _lora(wrapper: Any, name: str) -> Lora:
    """Views of peft's A [E * r, inputs], whose expert is the slowest, and of its B
    [outputs, r * E], whose expert is the fastest."""
    first, second = wrapper.lora_A[name].weight, wrapper.lora_B[name].weight
    a = first.reshape(wrapper.num_experts, -1, first.shape[1])
    b = second.reshape(second.shape[0], -1, wrapper.num_experts).permute(2, 0, 1)
    return a, b, wrapper.scaling[name]


def _joined(loras: list[Lora]) -> Lora:
    """Several adapters are one, of their ranks' sum."""
    if len(loras) == 1:
        return loras[0]
    firsts, seconds = [a * scaling for a, _, scaling in loras], [b for _, b, _ in loras]
    return torch.cat(firsts, 1), torch.cat(seconds, 2), 1.0


def _obstacle_in_wrapper(wrapper: Any, names: list[str]) -> str | None:
    if type(wrapper).get_delta_factors is not ParamWrapper.get_delta_factors:
        return f"a {type(wrapper).__name__} adapter"
    is_sharded = any(hasattr(wrapper.lora_A[name].weight, "placements") for name in names)
    return "a sharded adapter" if is_sharded else None


def _obstacle_in_base(base: Any) -> str | None:
    if isinstance(base, SwitchMoE):
        return None if type(base).forward is SwitchMoE.forward else "a forward of its own"
    from shmoe.integrations.transformers import obstacle_to_adapters

    return obstacle_to_adapters(base)


def _passing_factors(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def forward(self: Any, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        base, keyword = self.get_base_layer(), KEYWORDS.get(self.parameter_name)
        is_in_use = not (self.disable_adapters or self.merged or "adapter_names" in kwargs)
        names = [name for name in self.active_adapters if name in self.lora_A]
        if not (keyword and is_in_use and names and runs_on_shmoe(base)):
            return theirs(self, x, *args, **kwargs)
        obstacle = _obstacle_in_wrapper(self, names)
        if not obstacle and not any(given in kwargs for given in KEYWORDS.values()):
            obstacle = _obstacle_in_base(base)  # which the other projection's wrapper has not asked
        if obstacle:
            warn_once(type(base).__name__, obstacle, "peft's code")
            return theirs(self, x, *args, **kwargs)
        loras = [_lora(self, name) for name in names]
        if (given := kwargs.get(keyword)) is not None:
            loras.append(given)
        return self.base_layer(x, *args, **{**kwargs, keyword: _joined(loras)})

    return forward


def install() -> None:
    wrapper: Any = ParamWrapper
    wrapper.forward = _passing_factors(wrapper.forward)
    adapted_bias.install()
