"""Section "Training Objectives". `params` is (logits, mu, alpha); `mask` marks known targets."""

from __future__ import annotations

from torch import Tensor

from shmoe_reference.hurdle import hurdle_mean, hurdle_nll

Params = tuple[Tensor, Tensor, Tensor]


def probabilistic_objective(
    params: Params, y: Tensor, mask: Tensor, balance: Tensor, lambda_aux: float = 0.01
) -> Tensor:
    """L_hurdle + lambda_aux L_balance."""
    return hurdle_nll(*params, y)[mask].mean() + lambda_aux * balance


def hybrid_objective(
    params: Params, y: Tensor, mask: Tensor, balance: Tensor, epoch: int
) -> Tensor:
    """L_MAE + lambda_decay (L_hurdle + L_balance); lambda_decay falls 30% an epoch, to 0.05."""
    mae = (hurdle_mean(*params) - y).abs()[mask].mean()
    return mae + max(0.05, 0.7**epoch) * (hurdle_nll(*params, y)[mask].mean() + balance)
