"""What the count likelihoods share: their arguments, weights and reductions."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from shmoe.ops import likelihood
from shmoe.ops.elementwise import broadcast_shape, warn_of_pairing
from shmoe_kernels.checks import FLOATS, check_choice, check_tensor, check_types
from shmoe_kernels.interface import accumulator
from shmoe_kernels.likelihood import Inputs, Zeros

Reduction = Literal["mean", "sum", "none"]
REDUCTIONS = get_args(Reduction)


def _typed(tensor: Tensor | None, dtype: torch.dtype) -> Any:
    """It skips a step that would change nothing, as any costs microseconds."""
    return tensor if tensor is None or tensor.dtype == dtype else tensor.to(dtype)


def _unmasked(weight: Tensor, mask: Tensor | None) -> Tensor:
    return weight if mask is None else torch.where(mask, weight, 0)


def _repeats(tensor: Tensor, shape: torch.Size) -> int:
    """How often each of its elements occurs when it is broadcast."""
    return math.prod(shape) // max(tensor.numel(), 1)


def _total(weight: Tensor, shape: torch.Size) -> Tensor:
    """What a weighted mean divides by. torch adds a strided tensor's rows one by one, which loses
    digits."""
    total = weight.contiguous().sum() * _repeats(weight, shape)
    return total.masked_fill(total == 0, 1)


def _even_share(like: Tensor, mask: Tensor | None, shape: torch.Size) -> Tensor:
    """The weight that makes a sum a mean."""
    if mask is None:
        return like.new_full((), 1 / max(math.prod(shape), 1))
    kept = mask.count_nonzero() * _repeats(mask, shape)
    return kept.clamp(min=1).to(like.dtype).reciprocal()


def _with_tensor_alpha(params: dict[str, Any]) -> dict[str, Any]:
    mu, alpha = params.get("mu"), params.get("alpha")
    if isinstance(mu, Tensor) and isinstance(alpha, Real):
        return {**params, "alpha": mu.new_full((), float(alpha), dtype=accumulator(mu))}
    return params


def nll(
    zeros: Zeros,
    params: dict[str, Any],
    target: Tensor,
    *,
    mask: Tensor | None = None,
    scale: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction,
    backend: str,
    tabulates: bool = False,
) -> Tensor:
    """`params` has mu, alpha and any logits, in that order and by the caller's names. With
    `tabulates`, every pair of a count and parameters may be meant."""
    check_choice("reduction", reduction, REDUCTIONS)
    params = _with_tensor_alpha(params)
    others = {"mask": mask, "scale": scale, "weight": weight}
    named = {**params, "target": target, **{name: t for name, t in others.items() if t is not None}}
    check_types(**named)
    for name, tensor in named.items():
        if (name in params and tensor.dtype not in FLOATS) or tensor.is_complex():
            raise TypeError(f"{name} has type {tensor.dtype}, but needs a real float type")
    shape, dtype = broadcast_shape(named), accumulator(*params.values())
    if not tabulates:
        warn_of_pairing(named, shape)

    mu, alpha, logits, *_ = [*(_typed(t, dtype) for t in params.values()), None]
    given = mu, alpha, logits, _typed(scale, dtype), _typed(target, dtype), mask

    def run(is_summed: bool, weight: Tensor | None = None) -> Tensor:
        return likelihood.run(Inputs(*given, weight), zeros, is_summed, shape, backend)

    if weight is None:
        if reduction == "none":
            return run(False).contiguous()
        # A mean's divisor goes into the kernel, which saves backward a pass.
        return run(True, _even_share(mu, mask, shape) if reduction == "mean" else None)

    check_tensor("weight", weight, weight.shape, (weight.dtype,), mu.device)
    weight = _typed(weight, dtype)
    if reduction == "none" or weight.requires_grad:  # the kernel gives a weight no gradient
        each = run(False) * _unmasked(weight, mask)
        if reduction == "none":
            return each.contiguous()
        total = each.sum()
    else:
        total = run(True, weight)
    return total if reduction == "sum" else total / _total(_unmasked(weight, mask), shape)
