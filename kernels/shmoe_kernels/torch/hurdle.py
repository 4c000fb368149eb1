"""The hurdle negative binomial's -log P(y) and its gradients. See docs/numerics.md."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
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
    terms = 13 if t.dtype == torch.float64 else 5
    tail = _polynomial(s * s, [1 / (2 * k + 3) for k in range(terms)])
    return torch.where(t.abs() < 0.4, s - (1 - s) * s * s * tail, 1 - log_ratio / t)


def stirling(z: Tensor) -> tuple[Tensor, Tensor]:
    """Stirling's remainder S(z) = lgamma(z) - (z - 1/2) log z + z - log(2 pi) / 2, and z S'(z)."""
    inverse = 1 / z
    series = inverse * _polynomial(inverse * inverse, list(STIRLING))
    slope = -inverse * _polynomial(inverse**2, [(2 * k + 1) * c for k, c in enumerate(STIRLING)])
    far = 10 if z.dtype == torch.float64 else 3
    near = z.clamp(max=far)
    log = near.log()
    direct = near.lgamma() - (near - 0.5) * log + near - 0.5 * math.log(2 * math.pi)
    direct_slope = near * (near.digamma() - log) + 0.5
    return torch.where(z < far, direct, series), torch.where(z < far, direct_slope, slope)


class Truncated(NamedTuple):
    """The negative binomial given y > 0."""

    t: Tensor  # -log p0
    mean: Tensor
    mean_minus_one: Tensor  # holds for t < 0.4
    slope: Tensor  # -(dt / dlog alpha) / mu


def truncated(mu: Tensor, alpha: Tensor) -> Truncated:
    z = alpha * mu
    log_z = z.log1p()
    gap = log_gap(z, log_z)
    ratio = torch.where(z < 0.4, 1 - gap, log_z / z)
    t = mu * ratio
    positive = -torch.expm1(-t)
    a, b = gap / ratio, -log_gap(-positive, -t)
    slope = torch.where(z < 0.4, z / (1 + z) - gap, ratio - 1 / (1 + z))
    return Truncated(t, mu / positive, a + b + a * b, slope)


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


def truncated_nll(y: Tensor, mu: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """-log P(y | y > 0) and its derivatives in log mu and log alpha."""
    nb = truncated(mu, alpha)
    ay, over_z = alpha * y, 1 / (1 + alpha * mu)
    w, ratio = (y - mu) * over_z, (1 + ay) * over_z
    gap_u, gap_v = log_gap(alpha * w, ratio.log()), log_gap(-w / y, (ratio * mu / y).log())
    (s_r, ds_r), (s_y, _), (s_sum, ds_sum) = (stirling(z) for z in (1 / alpha, y, y + 1 / alpha))

    rest = 0.5 * torch.log(2 * math.pi * y * (1 + ay)) + torch.log(mu / nb.mean)
    missing = nb.mean * torch.exp(-nb.t)  # mean - mu
    excess = torch.where(nb.t < 0.4, nb.mean_minus_one - (y - 1), (mu - y) + missing)
    spread = (0.5 * ay + ds_sum) / (1 + ay) - w * gap_u - ds_r - missing * nb.slope
    return (
        w * (gap_u - gap_v) + rest + s_r + s_y - s_sum,
        excess * over_z,
        torch.where((y == 1) & (nb.t < 0.4), alpha * mu * over_z - nb.mean * nb.slope, spread),
    )


def softplus_terms(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """softplus(x), its log, and the derivative of that log."""
    value, tiny = F.softplus(x, threshold=40), x < -40
    return value, torch.where(tiny, x, value.log()), torch.where(tiny, 1, x.sigmoid() / value)


def is_count(target: Tensor) -> Tensor:
    return (target >= 0) & (target == target.floor()) & (target < math.inf)


def hurdle_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    *,
    with_grads: bool,
) -> tuple[Tensor, Tensor]:
    floor, sold, y = FLOOR[mu.dtype], target > 0, target.clamp(min=1)
    if scale is None:
        log_mu = mu.log()
        mu_slope = 1 / torch.where(y > 1, mu, mu.clamp(min=floor))
        alpha_slope = 1 / alpha.clamp(min=floor)
    else:
        (mu, log_mu, mu_slope), (alpha, _, alpha_slope) = softplus_terms(mu), softplus_terms(alpha)
        mu, log_mu = scale * mu, log_mu + scale.log()
    size, dlog_mu, dlog_alpha = truncated_nll(y, mu.clamp(min=floor), alpha.clamp(min=floor))
    size = size + torch.where((mu < floor) & (y > 1), (y - 1) * (math.log(floor) - log_mu), 0)

    against = torch.where(sold, -logits, logits)
    valid = is_count(target) & (~sold | ((mu >= 0) & (alpha >= 0)))

    def finish(values: Tensor) -> Tensor:
        values = torch.where(valid, values, math.nan)
        return values if mask is None else torch.where(mask, values, 0)

    nll = finish(F.softplus(against, threshold=40) + torch.where(sold, size, 0))
    if not with_grads:
        return nll, nll.new_empty(0, len(nll))
    grads = [
        torch.where(sold, -against.sigmoid(), against.sigmoid()),
        torch.where(sold, dlog_mu * mu_slope, 0),
        torch.where(sold, dlog_alpha * alpha_slope, 0),
    ]
    return nll, finish(torch.stack(grads))
