"""The count likelihood in plain PyTorch. Autograd can follow its loss to any order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.likelihood import Inputs, Loss, Zeros
from shmoe_kernels.torch import negative_binomial as nb

Terms = list[Any]  # a loss and its gradients in the parameters, with 0 for one that plays no part


def is_valid_target(target: Tensor, zeros: Zeros) -> Tensor:
    """A hurdle's sizes begin at 1, so it takes no fractions."""
    is_in_range = (target >= 0) & (target < math.inf)
    return is_in_range & (target == target.floor()) if zeros == "hurdle" else is_in_range


def _softplus(x: Tensor) -> Tensor:
    return F.softplus(x, threshold=40)


def _softplus_terms(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """softplus(x), its log, and the derivative of that log."""
    value, is_tiny = _softplus(x), x < -40
    safe = value.masked_fill(is_tiny, 1)
    return value, torch.where(is_tiny, x, safe.log()), torch.where(is_tiny, 1, x.sigmoid() / safe)


def _at_least(x: Tensor, floor: float) -> Tensor:
    """Its slope stays 1, so that the derivatives at 0 are their limits."""
    return x + (floor - x.detach()).clamp(min=0)


def _nan_unless(holds: Tensor, like: Tensor) -> Tensor:
    """A factor, which unlike a choice passes its NaN on to the derivatives."""
    return torch.where(holds, like.new_ones(()), math.nan)


def _positive_terms(is_truncated: bool, y: Tensor, mu: Tensor, alpha: Tensor, scale: Any) -> Terms:
    floor, power = nb.FLOOR[mu.dtype], y - 1 if is_truncated else y  # of a tiny mu, in the chance
    if scale is None:
        log_mu = torch.where(power > 0, mu, 1).log()
        mu_slope = 1 / torch.where(power > 0, mu, mu.clamp(min=floor))
        alpha_slope = 1 / alpha.clamp(min=floor)
    else:
        (mu, log_mu, mu_slope), (alpha, _, alpha_slope) = map(_softplus_terms, (mu, alpha))
        mu, log_mu = scale * mu, log_mu + scale.log()
    is_floored, factor = (mu < floor) & (power > 0), _nan_unless((mu >= 0) & (alpha >= 0), mu)
    formula = nb.truncated_nll if is_truncated else nb.fractional_nll
    held = torch.where(is_floored, floor, _at_least(mu, floor))
    nll, dlog_mu, dlog_alpha = formula(y, held, _at_least(alpha, floor))
    nll = nll + torch.where(is_floored, power * (math.log(floor) - log_mu), 0)
    dscale = 0 if scale is None else dlog_mu / scale
    return [nll * factor, dlog_mu * mu_slope, dlog_alpha * alpha_slope, 0, dscale]


def _zero_terms(zeros: Zeros, mu: Tensor, alpha: Tensor, logits: Tensor) -> Terms:
    if zeros == "hurdle":
        return [_softplus(logits), 0, 0, logits.sigmoid(), 0]
    factor, alpha = _nan_unless((mu >= 0) & (alpha >= 0), mu), _at_least(alpha, nb.FLOOR[mu.dtype])
    zero = nb.zero(mu, alpha)
    t, dmu, dalpha = zero.t * factor, 1 / (1 + alpha * mu), -mu * zero.slope / alpha
    if zeros == "plain":
        return [t, dmu, dalpha, 0, 0]
    # P(0) = sigmoid(logits) + sigmoid(-logits) exp(-t), and `extra` is the first part's log odds.
    extra = logits + t
    likely, unlikely = (
        _softplus(-logits) - _softplus(-extra),
        _softplus(logits) + t - _softplus(extra),
    )
    dlogits, dt = extra.sigmoid() * (-logits).sigmoid() * torch.expm1(-t), (-extra).sigmoid()
    return [torch.where(extra > 0, likely, unlikely), dmu * dt, dalpha * dt, dlogits, 0]


def _only(where: Tensor | None, *tensors: Any) -> list[Any]:
    """A NaN elsewhere would reach the derivatives, as 0 * NaN."""
    return [t if t is None or where is None else torch.where(where, t, 1) for t in tensors]


def nll(tensors: Sequence[Any], loss: Loss) -> list[Any]:
    given = Inputs(*tensors)
    mu, alpha, logits, scale, y, weight = _only(given.mask, *given[:-2], given.weight)
    is_positive, is_hurdle = y > 0, loss.zeros == "hurdle"
    of_sizes = _positive_terms(is_hurdle, *_only(is_positive, y, mu, alpha, scale))
    if logits is not None:
        against = -logits if is_hurdle else logits
        of_sizes[0] = of_sizes[0] + _softplus(against)
        of_sizes[3] = -against.sigmoid() if is_hurdle else against.sigmoid()
    of_zeros = _zero_terms(loss.zeros, mu, alpha, logits)

    each = torch.where(is_positive, of_sizes[0], of_zeros[0])
    factor = _nan_unless(is_valid_target(y, loss.zeros) & ~each.isnan(), each)
    factor = factor if weight is None else factor * weight

    def finished(terms: Tensor) -> Tensor:
        return terms * factor if given.mask is None else torch.where(given.mask, terms * factor, 0)

    def gradient(i: int) -> Tensor:
        terms = torch.where(is_positive, of_sizes[1 + i], of_zeros[1 + i])
        return finished(terms).sum_to_size(given[i].shape)

    grads = [gradient(i) if needed else None for i, needed in enumerate(loss.needs)]
    return [finished(each).sum() if loss.is_summed else finished(each), *grads]
