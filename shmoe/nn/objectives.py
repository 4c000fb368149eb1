"""The paper's two training objectives."""

from __future__ import annotations

import torch
from torch import Tensor

from shmoe.nn.config import Batch
from shmoe.nn.head import HurdleHead
from shmoe.nn.model import Output


def step_scales(batch: Batch) -> Tensor:
    """[B, 1], or [B, T] where a caller has given each step a scale of its own."""
    return batch.scale[:, None] if batch.scale.dim() == 1 else batch.scale


def hurdle_loss(head: HurdleHead, output: Output, batch: Batch) -> Tensor:
    """The mean negative log-likelihood of the known targets."""
    return head.nll(output.raw, batch.target, step_scales(batch), mask=batch.target_mask)


def probabilistic_objective(
    head: HurdleHead, output: Output, batch: Batch, balance_weight: float = 0.01
) -> Tensor:
    return hurdle_loss(head, output, batch) + balance_weight * output.balance_loss


def hybrid_objective(head: HurdleHead, output: Output, batch: Batch, epoch: int) -> Tensor:
    """The mean's absolute error, plus likelihood and balance at a weight that falls each epoch."""
    mean, known = head.distribution(output.raw, step_scales(batch)).mean, batch.target_mask
    mae = torch.where(known, mean - batch.target, 0).abs().sum() / known.sum().clamp(min=1)
    return mae + max(0.05, 0.7**epoch) * probabilistic_objective(head, output, batch, 1.0)
