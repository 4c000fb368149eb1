"""The entropy of the zero-truncated negative binomial, at the same cost for any mean.

A smooth step splits the sum over counts in two. The low counts are added one by one. The other part
is smooth from one count to the next, so it equals its integral, which the trapezoid rule takes in
log y.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from shmoe_kernels.torch.negative_binomial import truncated_nll

STEP_AT, STEP_WIDTH = 48, 4
STEP_BEGINS, STEP_ENDS = STEP_AT - 8 * STEP_WIDTH, STEP_AT + 8 * STEP_WIDTH  # to within 1e-15
NODES, AT_A_TIME = 384, 256


def _nodes(mu: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor]:
    """Points [n, ...] and weights whose weighted sum stands for a sum over all counts."""
    spread = 1 + alpha * mu
    deviation = (mu * spread).sqrt()
    low = (mu - 12 * deviation).clamp(min=STEP_BEGINS)
    high = (mu + 12 * deviation + 50 * spread).clamp(min=STEP_ENDS)
    stride = (high / low).log() / (NODES - 1)
    far = low * torch.exp(stride * torch.arange(NODES, device=mu.device))
    near = torch.arange(1, STEP_ENDS + 1).to(mu).expand(len(mu), -1)
    near_weights = torch.special.ndtr((STEP_AT - near) / STEP_WIDTH)
    far_weights = torch.special.ndtr((far - STEP_AT) / STEP_WIDTH) * far * stride
    return torch.cat([near, far], 1), torch.cat([near_weights, far_weights], 1)


def _with_slopes(mu: Tensor, alpha: Tensor) -> Tensor:
    """[3, n]: the entropy, and its derivatives in mu and alpha. Both are [n, 1]."""
    y, weights = _nodes(mu, alpha)
    nll, dlog_mu, dlog_alpha = truncated_nll(y, mu, alpha)
    mass = weights * torch.exp(-nll)
    terms = nll, (1 - nll) * dlog_mu / mu, (1 - nll) * dlog_alpha / alpha
    return torch.stack([torch.where(mass == 0, 0, mass * term).sum(1) for term in terms])


class _TruncatedEntropy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mu: Tensor, alpha: Tensor) -> Tensor:
        parts = (t.reshape(-1, 1).split(AT_A_TIME) for t in (mu, alpha))
        entropy, *slopes = torch.cat(list(map(_with_slopes, *parts)), 1).view(3, *mu.shape)
        ctx.save_for_backward(*slopes)
        return entropy.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dentropy: Tensor) -> tuple[Tensor, ...]:
        return tuple(dentropy * slope for slope in ctx.saved_tensors)


def truncated_entropy(mu: Tensor, alpha: Tensor) -> Tensor:
    """For positive float64 tensors of one shape."""
    return _TruncatedEntropy.apply(mu, alpha)
