"""Makes the routing bias a part of each of peft's adapters.

`update_routing_bias` trains it, but it is a buffer of the frozen base, which peft neither saves nor
switches. So a layer holds the bias of the adapter that is active, and the others wait beside it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from peft.tuners.tuners_utils import BaseTuner, BaseTunerLayer
from torch import Tensor, nn

from shmoe.nn.moe import SwitchMoE

BASE = None  # in place of an adapter's name


class Biases:
    """One layer's, by adapter. An adapter that has none starts from the base's."""

    def __init__(self) -> None:
        self.owner: str | None = BASE
        self.waiting: dict[str | None, Tensor] = {}

    def of(self, layer: Any, name: str | None) -> Tensor:
        if name == self.owner:
            return layer.routing_bias
        return self.waiting[name] if name in self.waiting else self.of(layer, BASE)

    def put(self, layer: Any, name: str | None, bias: Tensor) -> None:
        if name == self.owner:
            layer.routing_bias = bias.to(layer.routing_bias, copy=True)
        else:
            self.waiting[name] = bias.to(torch.float32, copy=True)

    def hand_to(self, layer: Any, name: str | None) -> None:
        if name != self.owner:
            bias, self.waiting[self.owner] = self.of(layer, name), layer.routing_bias
            self.owner = name
            with torch.inference_mode(False):
                self.put(layer, name, bias)


def _balanced_layers(model: nn.Module) -> Iterator[tuple[str, Any]]:
    """Each with its bias's key. peft itself keeps the layers of `modules_to_save`."""
    for path, layer in model.named_modules():
        parts = [part for part in path.split(".") if part != "base_layer"]
        is_pefts = "modules_to_save" in parts or "original_module" in parts
        if isinstance(layer, SwitchMoE) and layer.routing_bias is not None and not is_pefts:
            yield ".".join([*parts, "routing_bias"]), layer


def _biases(layer: nn.Module) -> Biases:
    return vars(layer).setdefault("_biases", Biases())


def _leader(model: nn.Module) -> Any:
    """peft switches all its layers together, so the biases follow one of them."""
    return next((m for m in model.modules() if isinstance(m, BaseTunerLayer)), None)


def _follow(leader: Any) -> None:
    for layer in vars(leader).get("_followers", ()):
        active = [] if leader.disable_adapters else leader.active_adapters
        _biases(layer).hand_to(layer, active[0] if active else BASE)


def _then_following(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def switch(self: Any, *args: Any, **kwargs: Any) -> Any:
        result = theirs(self, *args, **kwargs)
        _follow(self)
        return result

    return switch


def _injecting(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def inject(self: Any, model: nn.Module, adapter_name: str, *args: Any, **kwargs: Any) -> Any:
        layers = [layer for _, layer in _balanced_layers(model)]
        result = theirs(self, model, adapter_name, *args, **kwargs)
        if layers and (leader := _leader(model)) is not None:
            for layer in layers:
                _biases(layer).put(layer, adapter_name, _biases(layer).of(layer, BASE))
            vars(leader)["_followers"] = layers
            _follow(leader)
        return result

    return inject


def _unloading(theirs: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(theirs)
    def unload(self: Any, merge: bool = True, **options: Any) -> Any:
        """The model that is left has the bias of what is merged into it."""
        if not (layers := [layer for _, layer in _balanced_layers(self)]):
            return theirs(self, merge=merge, **options)
        leader = _leader(self)
        names = [] if leader is None else list(leader.merged_adapters)
        if merge:
            names += options.get("adapter_names") or self.active_adapters
        result = theirs(self, merge=merge, **options)
        for layer in layers:
            _biases(layer).hand_to(layer, names[0] if names else BASE)
            del layer._biases
        return result

    return unload


def _saving(theirs: Callable[..., Any]) -> Any:
    @functools.wraps(theirs)
    def save(cls: Any, model: nn.Module, config: Any, adapter_name: str, *a: Any, **k: Any) -> Any:
        state = theirs(cls, model, config, adapter_name, *a, **k)
        for key, layer in _balanced_layers(model):
            own, base = (_biases(layer).of(layer, name) for name in (adapter_name, BASE))
            if not torch.equal(own, base.to(own)):
                state[key] = own
        return state

    return classmethod(save)


def _loading(theirs: Callable[..., Any]) -> Any:
    @functools.wraps(theirs)
    def load(cls: Any, model: nn.Module, config: Any, adapter_name: str, state_dict: Any) -> Any:
        state = dict(state_dict)
        for key, layer in _balanced_layers(model):
            biases = _biases(layer)
            bias = state.pop(key, state.pop(f"base_model.model.{key}", biases.of(layer, BASE)))
            biases.put(layer, adapter_name, bias)
        return theirs(cls, model, config, adapter_name, state)

    return classmethod(load)


def install() -> None:
    tuner: Any = BaseTuner
    layer: Any = BaseTunerLayer
    tuner.inject_adapter = _injecting(tuner.inject_adapter)
    tuner._get_adapter_state_dict = _saving(tuner._get_adapter_state_dict.__func__)
    tuner._remap_adapter_state_dict_for_load = _loading(
        tuner._remap_adapter_state_dict_for_load.__func__
    )
    tuner._unload_and_optionally_merge = _unloading(tuner._unload_and_optionally_merge)
    layer.delete_adapter = _then_following(layer.delete_adapter)
    layer.set_adapter = _then_following(layer.set_adapter)
    layer.enable_adapters = _then_following(layer.enable_adapters)
