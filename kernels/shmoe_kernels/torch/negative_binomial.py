"""The negative binomial's -log P(y) and its gradients. See docs/numerics.md.

Autograd can follow each value. So a branch that is not taken gets arguments at which it is finite,
or its 0 * inf would make the derivatives NaN.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Below these, mu and alpha have reached their limits at 0.
FLOOR = {torch.float32: 1e-15, torch.float64: 1e-100}
# B_2k / (2k (2k - 1)), the coefficients of Stirling's series.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def _polynomial(x: Tensor, coefficients: list[float]) -> Tensor:
    total = torch.full_like(x, coefficients[-1])
    for c in reversed(coefficients[:-1]):
        total = total * x + c
    return total


def log_gap(t: Tensor, log_ratio: Tensor) -> Tensor:
    """G(t) = 1 - log(1 + t) / t, from t and an accurate log(1 + t)."""
    s = t / (2 + t)
    is_small, terms = t.abs() < 0.4, 13 if t.dtype == torch.float64 else 5
    tail = _polynomial(s * s, [1 / (2 * k + 3) for k in range(terms)])
    return torch.where(
        is_small, s - (1 - s) * s * s * tail, 1 - log_ratio / t.masked_fill(is_small, 1)
    )


def stirling(inverse: Tensor) -> tuple[Tensor, Tensor]:
    """Stirling's remainder S(z) = lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, and z S'(z),
    from 1 / z."""
    is_far = inverse <= (1 / 10 if inverse.dtype == torch.float64 else 1 / 3)
    far, near = inverse.masked_fill(~is_far, 0), 1 / inverse.masked_fill(is_far, 1)
    series = far * _polynomial(far * far, list(STIRLING))
    slope = -far * _polynomial(far * far, [(2 * k + 1) * c for k, c in enumerate(STIRLING)])
    log = near.log()
    direct = near.lgamma() - (near - 0.5) * log + near - 0.5 * math.log(2 * math.pi)
    direct_slope = near * (near.digamma() - log) + 0.5
    return torch.where(is_far, series, direct), torch.where(is_far, slope, direct_slope)


class Zero(NamedTuple):
    """The chance of a zero is exp(-t)."""

    gap: Tensor  # G(z), at z = alpha mu
    ratio: Tensor  # log(1 + z) / z
    t: Tensor
    slope: Tensor  # -(dt / dlog alpha) / mu


def zero(mu: Tensor, alpha: Tensor) -> Zero:
    z = alpha * mu
    log_z, is_small = z.log1p(), z < 0.4
    gap = log_gap(z, log_z)
    ratio = torch.where(is_small, 1 - gap, log_z / z.masked_fill(is_small, 1))
    slope = torch.where(is_small, z / (1 + z) - gap, ratio - 1 / (1 + z))
    return Zero(gap, ratio, mu * ratio, slope)


def _near_zero(x: Tensor, value: Tensor, series: list[float]) -> Tensor:
    """value / x, which for small x is that power series."""
    small = _polynomial(x.clamp(max=0.08), series)
    return torch.where(x < 0.08, small, value / x.clamp(min=0.08))


def truncated_mean(mu: Tensor, alpha: Tensor) -> Tensor:
    """E[y | y > 0] = mu / (1 - p0), in a form that autograd can differentiate."""
    mu, alpha = mu.clamp(min=FLOOR[torch.float32]), alpha.clamp(min=FLOOR[torch.float32])
    if not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        return mu / -torch.expm1(-torch.log1p(alpha * mu) / alpha)
    # A trace may end in ONNX, whose log(1 + z) and exp(t) - 1 lose a tiny z or t.
    z = alpha * mu
    t = mu * _near_zero(z, torch.log1p(z), [(-1) ** k / (k + 1) for k in range(14)])
    series = [(-1) ** k / math.factorial(k + 1) for k in range(9)]
    return mu / (t * _near_zero(t, -torch.expm1(-t), series))


def _plain_nll(y: Tensor, mu: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """-log P(y) for y >= 1, and its derivative in log alpha."""
    ay, over_z = alpha * y, 1 / (1 + alpha * mu)
    w, ratio = (y - mu) * over_z, (1 + ay) * over_z
    gap_u, gap_v = log_gap(alpha * w, ratio.log()), log_gap(-w / y, (ratio * mu / y).log())
    (s_r, ds_r), (s_y, _), (s_sum, ds_sum) = map(stirling, (alpha, 1 / y, alpha / (1 + ay)))
    width = 0.5 * torch.log(2 * math.pi * y * (1 + ay))
    nll = w * (gap_u - gap_v) + width + s_r + s_y - s_sum
    return nll, (0.5 * ay + ds_sum) / (1 + ay) - w * gap_u - ds_r


def fractional_nll(y: Tensor, mu: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """-log P(y) for y > 0, and its derivatives in log mu and log alpha.

    Below 1, P(y) is P(y + 1) (y + 1) (1 + z) / (mu (1 + alpha y)).
    """
    is_small, over_z, wider = y < 1, 1 / (1 + alpha * mu), 1 + alpha * y
    nll, dlog_alpha = _plain_nll(torch.where(is_small, y + 1, y), mu, alpha)
    w = (y - mu) * over_z
    nll = nll + torch.where(is_small, torch.log(mu * over_z * wider / (y + 1)), 0)
    return nll, -w, dlog_alpha + torch.where(is_small, alpha * w / wider, 0)


def truncated_nll(y: Tensor, mu: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """-log P(y | y > 0) for y >= 1, and its derivatives in log mu and log alpha."""
    (gap, ratio, t, slope), (nll, dlog_alpha), z = (
        zero(mu, alpha),
        _plain_nll(y, mu, alpha),
        alpha * mu,
    )
    positive = -torch.expm1(-t)
    a, b = gap / ratio, -log_gap(-positive, -t)
    mean, mean_minus_one = mu / positive, a + b + a * b
    missing = mean * torch.exp(-t)  # mean - mu
    excess = torch.where(t < 0.4, mean_minus_one - (y - 1), (mu - y) + missing)
    is_sure = (y == 1) & (t < 0.4)  # there, terms in log mu would cancel
    return (
        torch.where(is_sure, t + z.log1p() - mean_minus_one.log1p(), nll + positive.log()),
        excess / (1 + z),
        torch.where(is_sure, z / (1 + z) - mean * slope, dlog_alpha - missing * slope),
    )
