"""What the layer's ops and the experts' ops share: types, checks and the tensors between passes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import FLOATS, check_choice, check_rank, check_tensor
from shmoe_kernels._activation import NAMED, from_text
from shmoe_kernels.interface import activation_of, is_transposed, kept_type

ACTIVATIONS = tuple(NAMED)
MAX_SLOTS = 2**30  # slot indices are int32, with room to round up to whole tiles
# Recomputing a pre-activation takes d multiply-adds. From this d on, a trip to memory costs less.
KEEP_FROM = 256


def floats_beside(weights: Tensor) -> Sequence[torch.dtype]:
    """The types that may mix with the experts' own. float64 mixes with no other."""
    return FLOATS[3:] if weights.dtype == torch.float64 else FLOATS[:3]


def compute_type(
    x: Tensor, weight: Tensor, owner: str, dtype: torch.dtype | None = None
) -> torch.dtype:
    """The type that `nn.Linear` would give. A quantised weight stands for a `dtype`."""
    device, dtype = x.device, dtype or weight.dtype
    if device != weight.device:
        raise ValueError(f"x is on {device}, but {owner} is on {weight.device}")
    if torch._C._is_any_autocast_enabled() and not x.is_meta:
        castable = x.dtype in FLOATS[:3] and dtype in FLOATS[:3]
        if castable and torch.is_autocast_enabled(device.type):
            return torch.get_autocast_dtype(device.type)
    if x.dtype != dtype:
        raise TypeError(f"x has type {x.dtype}, but {owner} has {dtype}")
    return dtype


def check_experts(
    x: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    k: int,
    dtype: torch.dtype,
    backend: str,
    activation: str = "",
    is_int8: bool = False,
) -> None:
    check_choice("backend", backend, backends.NAMES)
    check_rank("x", x, "Nd")
    check_rank("w_out", w_out, "Edh")
    (experts, d, h), n, device, floats = w_out.shape, x.shape[0], x.device, floats_beside(w_out)
    if 0 in (experts, d, h):
        raise ValueError(f"w_out has shape {[experts, d, h]}, but E, d and h must be at least 1")
    check_rank("w_in", w_in, ("E", "h or 2h", "d"))
    rows = activation_of(from_text(activation), w_in, w_out).rows(h)
    check_tensor("w_out", w_out, (experts, d, h), (torch.int8,) if is_int8 else FLOATS, device)
    check_tensor("w_in", w_in, (experts, rows, d), (w_out.dtype,), device)
    check_tensor("x", x, (n, d), floats, device)
    if dtype not in floats:
        raise TypeError(f"dtype is {dtype}, but the weights have {w_out.dtype}")
    if isinstance(n * k, int) and n * k > MAX_SLOTS:  # a traced size is checked when it runs
        raise ValueError(f"x has {n:,} tokens, but one call takes at most {MAX_SLOTS // k:,}")


def check_saved(dy: Tensor, w_in: Tensor, slots: int, *saved: Any) -> None:
    """What a backward op takes from its forward op."""
    counts, order, kept, needs = saved
    check_tensor("counts", counts, w_in.shape[:1], (torch.int64,), dy.device)
    check_tensor("order", order, (slots,), (torch.int32,), dy.device)
    check_tensor("kept", kept, (slots, w_in.shape[1]), (kept_type(w_in, dy.dtype),), dy.device)
    if len(needs) != 4:
        raise ValueError(f"needs has {len(needs)} flags, but takes x, router, w_in and w_out's")


def new_kept(w_in: Tensor, slots: int, dtype: torch.dtype, keep: bool) -> Tensor:
    """An op cannot return None, so without `keep` this has no rows."""
    return w_in.new_empty(size=(slots if keep else 0, w_in.shape[1]), dtype=kept_type(w_in, dtype))


def as_readable(weights: Tensor) -> Tensor:
    """Itself, if the experts' kernels can read it where it lies, or else a contiguous copy."""
    return weights if is_transposed(weights) else weights.contiguous()


def fake_gradients(
    inputs: Sequence[Tensor], needs: Sequence[bool], keeps_layout: bool = False
) -> list[Tensor]:
    """With `keeps_layout`, the gradient of transposed weights lies transposed too."""

    def new(like: Tensor) -> Tensor:
        if keeps_layout and like.dim() == 3 and is_transposed(like):
            return like.new_empty(like.mT.shape).mT
        return like.new_empty(like.shape)

    return [new(t) for t, needed in zip(inputs, needs, strict=True) if needed]


def spread(grads: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor | None]:
    """A backward op's results, with None for each that was not asked for."""
    found = iter(grads)
    return [next(found) if needed else None for needed in needs]
