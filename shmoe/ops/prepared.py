"""Inference where checking and describing a call would take longer than running it: on a GPU, or on
a few tokens. Both are done once for each signature, and looked up from then on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from shmoe.ops import _repeats, backends
from shmoe.ops.checks import MOST_REMEMBERED, contiguous
from shmoe.ops.dispatch import is_watched
from shmoe.ops.mixture import Layer, _present
from shmoe_kernels import Options
from shmoe_kernels._activation import Activation
from shmoe_kernels.interface import CompileError
from shmoe_kernels.native import loader
from shmoe_kernels.native.moe import Inference

MOST_VALUES = 2**13  # of x; beyond them the native kernels' time hides the rest
MOST_SIGNATURES = MOST_REMEMBERED

_prepared: dict[_repeats.Key, _repeats.Call] = {}


def signature(
    layer: Layer, mask: Tensor | None, *settings: Any, bias: Tensor | None = None
) -> tuple[Any, ...] | None:
    """All that the checks and the description depend on, or None for a call of another kind."""
    x, router, w_in, w_out = layer
    if (
        torch.is_grad_enabled()
        or is_watched(_present(layer, mask, bias))
        or forward_ad._current_level >= 0
        or torch._C._is_any_autocast_enabled()
    ):
        return None
    return (
        (x.shape, router.shape, w_in.shape, w_out.shape),
        (x.dtype, router.dtype, w_in.dtype, w_out.dtype),
        (x.layout, router.layout, w_in.layout, w_out.layout),
        (x.device, router.device, w_in.device, w_out.device),
        None if mask is None else (mask.shape, mask.dtype, mask.layout, mask.device),
        None if bias is None else (bias.shape, bias.dtype, bias.layout, bias.device),
        settings,
        x.is_cpu and backends.HAS_NATIVE and (loader.core(), torch.get_num_threads()),
    )


def run(
    key: tuple[Any, ...] | None, layer: Layer, mask: Tensor | None, bias: Tensor | None = None
) -> Sequence[Tensor] | None:
    """y, probs and counts, or None if the call must take the whole path."""
    call = _prepared.get(key)
    try:
        return None if call is None else call(*layer, contiguous(mask), contiguous(bias))
    except CompileError:  # another alignment or precision needs other kernels
        return None


def prepare(
    key: tuple[Any, ...],
    layer: Layer,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    backend: str,
    activation: Activation | None = None,
    sigmoid: bool = False,
) -> None:
    """For a call that has just passed its checks and run."""
    x, options = layer[0], Options(top_k, renormalize, activation=activation, sigmoid=sigmoid)
    chosen = backends.resolve(backend, x.device, x.dtype)
    if chosen == "native" and x.numel() <= MOST_VALUES:
        _repeats.keep(_prepared, key, Inference(*layer, scaled, options))
    elif chosen == "triton":
        from shmoe_kernels.triton import moe

        _repeats.keep(_prepared, key, moe.Inference(scaled, options))
