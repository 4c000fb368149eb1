"""Whether a kernel may read a layer's weights in place of calling it."""

from __future__ import annotations

from torch import Tensor, nn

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


def is_plain(layer: nn.Module, kind: type[nn.Module], biased: bool = True) -> bool:
    """Whether it is as the network built it, so that its weights say all that it computes. An
    adapter is another class, and a quantised weight another kind of tensor."""
    if type(layer) is not kind or is_hooked(layer) or (layer.bias is not None) != biased:
        return False
    if kind is nn.LayerNorm and layer.eps != KERNELS_EPS:
        return False
    return not hasattr(layer.weight, "__tensor_flatten__") and isinstance(layer.weight, Tensor)
