"""Native inference on a few tokens, where checking and describing a call would take longer than
running it. Both are done once for each signature, and looked up from then on."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from shmoe.ops import backends
from shmoe.ops.dispatch import is_watched
from shmoe.ops.mixture import Layer
from shmoe_kernels import Options
from shmoe_kernels.native import loader
from shmoe_kernels.native.moe import Inference

MOST_VALUES = 2**13  # of x; beyond them the kernels' time hides the rest
MOST_SIGNATURES = 256

_prepared: dict[tuple[Any, ...], Inference] = {}


def signature(layer: Layer, *settings: Any) -> tuple[Any, ...] | None:
    """All that the checks and the description depend on, or None for a call of another kind."""
    x, router, w_in, w_out = layer
    if (
        torch.is_grad_enabled()
        or is_watched(layer)
        or forward_ad._current_level >= 0
        or torch._C._is_any_autocast_enabled()
        or not (x.is_cpu and router.is_cpu and w_in.is_cpu and w_out.is_cpu and backends.HAS_NATIVE)
        or x.numel() > MOST_VALUES
    ):
        return None
    return (
        (x.shape, router.shape, w_in.shape, w_out.shape),
        (x.dtype, router.dtype, w_in.dtype, w_out.dtype),
        (x.layout, router.layout, w_in.layout, w_out.layout),
        (settings, loader.core(), torch.get_num_threads()),
    )


def find(key: tuple[Any, ...] | None) -> Inference | None:
    return None if key is None else _prepared.get(key)


def prepare(
    key: tuple[Any, ...], layer: Layer, scaled: bool, top_k: int, renormalize: bool, backend: str
) -> None:
    """For a call that has just passed its checks and run."""
    x: Tensor = layer[0]
    if backends.resolve(backend, x.device, x.dtype) == "native":
        if len(_prepared) >= MOST_SIGNATURES:
            _prepared.clear()
        _prepared[key] = Inference(*layer, scaled, Options(top_k, renormalize))
