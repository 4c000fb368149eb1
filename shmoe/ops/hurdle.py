"""The hurdle negative binomial's likelihood. One kernel gives the value and all three gradients."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from shmoe.ops.backends import BackendName
from shmoe.ops.dispatch import (
    is_watched,
    needs_gradient,
    refuse_forward_mode,
    refuse_second_derivative,
    with_autograd,
)
from shmoe.ops.elementwise import broadcast_shape, flatten, memory_order, warn_of_pairing
from shmoe.ops.operation import Operation
from shmoe_kernels.checks import FLOATS, check_choice, check_rank, check_tensor, check_types
from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch.hurdle import is_count, softplus_terms

Reduction = Literal["mean", "sum", "none"]
REDUCTIONS = get_args(Reduction)


class NotACountError(ValueError):
    value: float


def _refuse_non_counts(target: Tensor, mask: Tensor | None) -> None:
    bad = ~is_count(target) if mask is None else mask & ~is_count(target)
    if bad.any():
        index = int(bad.nonzero()[0])
        error = NotACountError(
            f"target holds {target[index].item():g} at flat index {index}, but must be a whole "
            "number from 0 up; mask the elements that are unknown"
        )
        error.value = target[index].item()
        raise error from None


def _check(tensors: Sequence[Any], _with_grads: bool) -> None:
    logits = tensors[0]
    check_rank("logits", logits, "N")
    for name, tensor in zip(_nll_of.names, tensors, strict=True):
        dtype = torch.bool if name == "mask" else accumulator(logits)
        check_tensor(name, tensor, logits.shape, (dtype,), logits.device)


_NAMES = "logits", "mu", "alpha", "target", "mask", "scale"
_nll_of = Operation(
    _NAMES,
    _check,
    lambda kernels, _, with_grads: kernels.prepare_nll(with_grads),
    any_strides=_NAMES,
)


def _hurdle_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    with_grads: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """`Backend.prepare_nll`'s kernel, on flat float32 or float64 tensors."""
    nll, grads = _nll_of.run((logits, mu, alpha, target, mask, scale), with_grads, backend)
    if nll.is_cpu and nll.sum().isnan():  # on a GPU this look would be a sync, so NaN stays
        _refuse_non_counts(target, mask)
    return nll, grads


hurdle_nll = torch.library.custom_op("shmoe::hurdle_nll", _hurdle_nll, mutates_args=())


@hurdle_nll.register_fake
def _hurdle_nll_fake(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    with_grads: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    _check((logits, mu, alpha, target, mask, scale), with_grads)
    n = logits.shape[0]
    return logits.new_empty(n), logits.new_empty(3 if with_grads else 0, n)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    logits, mu, alpha, target, mask, scale, ctx.with_grads, ctx.backend = inputs
    tensors = logits, mu, alpha, target, mask, scale
    needs_inputs = not ctx.with_grads or (scale is not None and scale.requires_grad)
    ctx.save_for_backward(output[1], *(tensors if needs_inputs else ()))
    ctx.set_materialize_grads(False)


def _scale_gradient(draw_mu: Tensor, raw_mu: Tensor, scale: Tensor) -> Tensor:
    """Both reach the loss through log mu = log scale + log softplus(raw_mu)."""
    _, _, log_slope = softplus_terms(raw_mu)
    return torch.where(draw_mu == 0, 0, draw_mu / (log_slope * scale))  # masked ones may be NaN


def _backward(ctx: Any, dnll: Tensor | None, dgrads: Tensor | None) -> tuple[Any, ...]:
    if dgrads is not None and ctx.with_grads:
        refuse_second_derivative()
    *needs, needs_target, _, needs_scale = ctx.needs_input_grad[:6]
    if needs_target:
        raise NotImplementedError("the likelihood has no gradient in target; detach it")
    if dnll is None:
        return (None,) * 8
    grads, *inputs = ctx.saved_tensors
    if not ctx.with_grads:  # a graph traced without gradients can still be differentiated later
        _, grads = hurdle_nll(*inputs, True, ctx.backend)
    if all(needs):  # one launch
        of_parameters = list((grads * dnll).unbind())
    else:
        of_parameters = [grads[i] * dnll if needs[i] else None for i in range(3)]
    dscale = None
    if needs_scale:
        _, raw_mu, _, _, _, scale = inputs
        dscale = _scale_gradient(grads[1], raw_mu, scale) * dnll
    return *of_parameters, None, None, dscale, None, None


hurdle_nll.register_autograd(_backward, setup_context=_save)
_recorded = with_autograd("HurdleNLL", _hurdle_nll, _save, _backward)


def _nll(
    params: dict[str, Tensor],
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    reduction: Reduction,
    backend: str,
    weight: Tensor | None = None,
    tabulates: bool = False,
) -> Tensor:
    check_choice("reduction", reduction, REDUCTIONS)
    given = {**params, "target": target, "mask": mask, "scale": scale, "weight": weight}
    named = {name: t for name, t in given.items() if t is not None}
    check_types(**named)
    for name, tensor in named.items():
        if (name in params and tensor.dtype not in FLOATS) or tensor.is_complex():
            raise TypeError(f"{name} has type {tensor.dtype}, but needs a real float type")
    tensors = list(named.values())
    differentiable = tensors[:3] if scale is None else [*tensors[:3], scale]
    refuse_forward_mode(differentiable)

    shape, dtype, watched = broadcast_shape(named), accumulator(*tensors[:3]), is_watched(tensors)
    order = memory_order(tensors[:3], shape)
    if not tabulates:
        warn_of_pairing(named, shape)

    flat = partial(flatten, shape, order)
    inputs, kept = [flat(t, dtype) for t in (*tensors[:3], target)], flat(mask)
    op: Any = hurdle_nll if watched else _recorded if needs_gradient(tensors) else _hurdle_nll
    try:
        nll, _ = op(*inputs, kept, flat(scale, dtype), needs_gradient(differentiable), backend)
    except NotACountError:  # again, with the index along the caller's own dimensions
        _refuse_non_counts(flatten(shape, None, target, dtype), flatten(shape, None, mask))
        raise
    if weight is not None:
        check_tensor("weight", weight, weight.shape, (weight.dtype,), nll.device)
        weight = flat(weight, dtype) if kept is None else torch.where(kept, flat(weight, dtype), 0)
        nll = nll * weight
    if reduction == "none":
        if order is None:
            return nll.view(shape)
        back = [order.index(dim) for dim in range(len(shape))]
        return nll.view([shape[dim] for dim in order]).permute(back).contiguous()
    if reduction == "sum":
        return nll.sum()
    if weight is not None:
        total = weight.sum()
        return nll.sum() / total.masked_fill(total == 0, 1)
    return nll.sum() / (max(nll.shape[0], 1) if kept is None else kept.count_nonzero().clamp(min=1))


def elementwise_nll(
    logits: Tensor, mu: Tensor, alpha: Tensor, counts: Tensor, backend: str
) -> Tensor:
    """`hurdle_nb_nll` for a distribution, where every pair of count and parameters may be meant."""
    params = {"logits": logits, "mu": mu, "alpha": alpha}
    return _nll(params, counts, None, None, "none", backend, tabulates=True)


def hurdle_nb_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    *,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction = "mean",
    backend: BackendName = "auto",
) -> Tensor:
    """-log P(target), where P(0) = 1 - p, P(y) = p NB(y) / (1 - NB(0)) and p = sigmoid(logits).

    NB has mean `mu` and variance mu + alpha mu^2. All tensors broadcast. Elements where `mask` is
    False add nothing, get no gradient and may hold NaN; "mean" divides by the number of others.
    `weight` multiplies each element's loss, and "mean" then divides by the sum of their weights.
    The result is float32, or float64 if a parameter is. A target that is no count raises on the
    CPU and gives NaN on a GPU.
    """
    params = {"logits": logits, "mu": mu, "alpha": alpha}
    return _nll(params, target, mask, None, reduction, backend, weight)


def hurdle_nb_nll_from_raw(
    logits: Tensor,
    raw_mu: Tensor,
    raw_alpha: Tensor,
    target: Tensor,
    *,
    scale: Tensor | None = None,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction = "mean",
    backend: BackendName = "auto",
) -> Tensor:
    """`hurdle_nb_nll` with mu = scale * softplus(raw_mu) and alpha = softplus(raw_alpha).

    The gradients stay finite and point back even where softplus underflows. `scale` gets one too.
    """
    params = {"logits": logits, "raw_mu": raw_mu, "raw_alpha": raw_alpha}
    scale = torch.ones((), device=logits.device) if scale is None else scale
    return _nll(params, target, mask, scale, reduction, backend, weight)
