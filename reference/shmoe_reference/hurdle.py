"""Section "Hurdle Head for Demand Distribution", as printed.

These formulas cancel badly for small alpha or large counts. Use float64 and moderate values.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor


def nb_log_pmf(y: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
    """log P_NB(y; mu, alpha), with variance mu + alpha mu^2."""
    r = 1 / alpha
    return (
        torch.lgamma(y + r)
        - torch.lgamma(r)
        - torch.lgamma(y + 1)
        - r * torch.log1p(alpha * mu)
        + y * torch.log(alpha * mu / (1 + alpha * mu))
    )


def nb_zero(mu: Tensor, alpha: Tensor) -> Tensor:
    """p0 = (1 + alpha mu)^(-1 / alpha)."""
    return torch.exp(-torch.log1p(alpha * mu) / alpha)


def hurdle_nll(logits: Tensor, mu: Tensor, alpha: Tensor, y: Tensor) -> Tensor:
    """-log P(y), where P(0) = 1 - p+ and P(y) = p+ P_NB(y) / (1 - p0) for y > 0."""
    positive = F.logsigmoid(logits) + nb_log_pmf(y, mu, alpha) - torch.log1p(-nb_zero(mu, alpha))
    return -torch.where(y > 0, positive, F.logsigmoid(-logits))


def nb_nll(mu: Tensor, alpha: Tensor, y: Tensor) -> Tensor:
    """-log P_NB(y), for a head with no hurdle."""
    return -nb_log_pmf(y, mu, alpha)


def zinb_nll(logits: Tensor, mu: Tensor, alpha: Tensor, y: Tensor) -> Tensor:
    """-log P(y), where P(y) = (1 - p) P_NB(y), and a zero has p = sigmoid(logits) more."""
    drawn = F.logsigmoid(-logits) + nb_log_pmf(y, mu, alpha)
    return -torch.where(y > 0, drawn, torch.logaddexp(F.logsigmoid(logits), drawn))


def hurdle_counts(logits: Tensor, mu: Tensor, alpha: Tensor, u: Tensor, most: int = 1000) -> Tensor:
    """The least y with P(0) + ... + P(y) >= u, up to `most`."""
    y = torch.arange(most, dtype=u.dtype, device=u.device)
    pmf = torch.exp(-hurdle_nll(logits[..., None], mu[..., None], alpha[..., None], y))
    return (pmf.cumsum(-1) < u[..., None]).sum(-1).to(u.dtype)


def hurdle_mean(logits: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
    """E[y] = p+ mu / (1 - p0)."""
    return torch.sigmoid(logits) * mu / (1 - nb_zero(mu, alpha))
