"""Kernels read a layer's weights in place of calling it, where that gives the same."""

from __future__ import annotations

from torch import Tensor, nn

from shmoe.ops.linear import Parameters, linear

KERNELS_EPS = 1e-5  # LayerNorm's default


def is_hooked(layer: nn.Module) -> bool:
    """Whether it has hooks of its own. Global ones only watch, as a profiler's do."""
    return bool(
        layer._forward_hooks
        or layer._forward_pre_hooks
        or layer._backward_hooks
        or layer._backward_pre_hooks
        or "forward" in layer.__dict__  # as accelerate's hooks do
    )


def is_plain(layer: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether its weights say all that it computes. An adapter is another class, and a quantised
    weight another kind of tensor."""
    if type(layer) is not kind or is_hooked(layer):
        return False
    if kind is nn.LayerNorm and (layer.eps != KERNELS_EPS or layer.bias is None):
        return False
    return not hasattr(layer.weight, "__tensor_flatten__")


def project(
    layer: nn.Linear,
    x: Tensor,
    backend: str,
    norm: nn.LayerNorm | None = None,
    rectifies: bool = False,
    residual: Tensor | None = None,
) -> Tensor:
    """residual + layer(norm(x)), or with relu(x), in one kernel as far as the layers are plain."""
    if norm is not None and not (is_plain(norm, nn.LayerNorm) and is_plain(layer, nn.Linear)):
        x, norm = norm(x), None
    if not is_plain(layer, nn.Linear):
        y = layer(x.relu() if rectifies else x)
        return y if residual is None else residual + y
    gain, shift = (None, None) if norm is None else (norm.weight, norm.bias)
    return linear(
        x, Parameters(layer.weight, layer.bias, gain, shift), backend, rectifies, residual
    )
