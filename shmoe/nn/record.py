"""What is kept of one call of a layer, for the losses that are computed after it."""

from __future__ import annotations

import itertools
import math
import weakref
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from shmoe.ops.mixture import after_backward
from shmoe_kernels.call import Gate, Score
from shmoe_kernels.interface import accumulator

NO_GRAPH = (
    "a SwitchMoE's last forward ran without gradients, so its balance loss has none. Take the loss "
    "before an evaluation, or use shmoe.collect_routing around the training forward alone. Under "
    "activation checkpointing, pass use_reentrant=False, or return routing.balance_loss from the "
    "checkpointed function"
)
SPENT = (
    "backward has already passed through a SwitchMoE's last forward. Add its balance loss to the "
    "loss before calling backward, and open one shmoe.collect_routing block for each backward"
)

# The layer's at a call: whether it was training, its router, and whether that learned.
Mode = tuple[bool, Tensor, bool]

now = itertools.count().__next__  # orders forwards, backwards and reads


class Routing(NamedTuple):
    expert: Tensor  # [...] int64, or [..., k] with the best first; -1 for padding
    probs: Tensor  # [..., E] float32 or float64: each score's share of their sum; 0 for padding
    counts: Tensor  # [E] int64: the tokens that chose each expert
    balance_loss: Tensor

    @property
    def switch_loss(self) -> Tensor:
        """E sum_e (the share of the slots on e) (the mean probability of e). It is 1 when even."""
        top_k = self.expert.shape[-1] if self.expert.dim() == self.probs.dim() else 1
        return switch_loss(self.probs, self.counts, top_k)


def switch_loss(probs: Tensor, counts: Tensor, top_k: int) -> Tensor:
    experts, slots = probs.shape[-1], counts.sum().clamp(min=1)
    mean = probs.reshape(-1, experts).sum(0) * top_k / slots
    return experts * (counts * mean).sum() / slots


def log_norms(x: Tensor, router: Tensor, kept: Tensor | None = None) -> Tensor:
    """Each token's logsumexp of the router's logits [N], which the kernels do not give."""
    wide, x = accumulator(x), x.reshape(-1, x.shape[-1])
    x = x if kept is None else torch.where(kept[:, None], x, 0)
    with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
        return (x.to(wide) @ router.to(wide).T).logsumexp(-1)


def z_loss(norms: Tensor, kept: Tensor | None) -> Tensor:
    """The mean square of the `log_norms` that are kept."""
    kept = torch.ones_like(norms, dtype=torch.bool) if kept is None else kept
    return torch.where(kept, norms, 0).square().sum() / kept.sum().clamp(min=1)


def as_probabilities(scores: Tensor, score: Score) -> Tensor:
    """Each score's share of its token's [N, E]. Padding's stay 0."""
    if score == "softmax":
        return scores
    total = scores.sum(1, keepdim=True)
    return scores / total.masked_fill(total == 0, 1)


class Record:
    """One forward pass. It holds the graph only until backward has passed through it."""

    began: int | None = None  # compiled code cannot tell the time
    spent_at: float = math.inf
    was_read = False
    is_evaluation = False

    def __init__(
        self, probs: Tensor, counts: Any, gate: Gate, mode: Mode | None, gap: str | None
    ) -> None:
        self.probs, self.counts, self.gate, self.mode = probs, counts, gate, mode
        self.gap = gap  # why it has no graph, when it ought to have one
        self.read_at: dict[int, int] = {}  # by the id of the model that was asked

    def start(self) -> None:
        self.began = now()
        if self.gap:  # a reentrant checkpoint differs from no_grad in turning off forward mode too
            self.is_evaluation = torch._C._is_fwd_grad_enabled() or self.probs.is_inference()
        elif (node := self.probs.grad_fn) is not None:
            reference = weakref.ref(self)
            after_backward(node, lambda: _release(reference()))

    def probabilities(self) -> Tensor:
        return as_probabilities(self.probs, self.gate.score)

    def mode_differs(self, training: bool) -> bool:
        if self.mode is None:
            return False
        was_training, router, learned = self.mode
        return was_training != training or learned != router.requires_grad

    def guarded(self, loss: Tensor) -> Tensor:
        """`loss`, which raises in backward if the call's graph is missing."""
        if self.gap and torch.is_grad_enabled():
            return _ValueOnly.apply(loss.detach().requires_grad_(), self.gap)
        return loss


def _release(record: Record | None) -> None:
    if record is not None and not torch._C._autograd._get_current_graph_task_keep_graph():
        record.probs, record.gap, record.mode = record.probs.detach(), SPENT, None
        record.spent_at = now()


class _ValueOnly(torch.autograd.Function):
    """Can be read and logged, but refuses to stand in for a gradient that is not there."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, reason: str) -> Tensor:
        ctx.reason = reason
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(ctx.reason)
