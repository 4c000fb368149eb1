"""The load-balancing loss, and each layer's memory of its last forward pass."""

from __future__ import annotations

import threading
import weakref
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

# torch 2.6 lacks it. There, an export either runs without dynamo or replays none of its writes.
_is_exporting = getattr(
    torch.compiler, "is_exporting", lambda: not torch.compiler.is_dynamo_compiling()
)


def kl_to_uniform(probs: Tensor, counts: Tensor, top_k: int = 1) -> Tensor:
    """sum_e p_e log(p_e E), with p the mean of `probs` [N, E] over the tokens that were counted."""
    tokens = counts.sum() if top_k == 1 else counts.sum() // top_k
    mean = probs.sum(0) / tokens.clamp(min=1)
    # The clamp keeps the gradient finite for an expert whose probability underflows to 0.
    return (mean * torch.log(mean.clamp(min=1e-30) * probs.shape[1])).sum()


class _Record:
    """One forward pass. `gap` says why it has no graph, when it ought to have one."""

    def __init__(self, probs: Tensor, counts: Tensor, top_k: int, gap: str | None) -> None:
        self.probs, self.counts, self.top_k, self.gap = probs, counts, top_k, gap


class _Slot:
    record: _Record | None = None


class LastForward(threading.local):
    """A layer's latest routing on each thread. Copies and pickles of it start empty.

    It holds the graph only until backward has passed through it, or the next forward replaces it.
    """

    def __init__(self) -> None:
        # torch.compile replays a write to a plain object, but not one to a threading.local.
        self.slot = _Slot()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastForward, ()

    def remember(self, probs: Tensor, counts: Tensor, trainable: bool, top_k: int = 1) -> None:
        gap = NO_GRAPH if trainable and not torch.is_grad_enabled() else None
        if torch.compiler.is_compiling():
            if not _is_exporting():
                self.slot.record = _Record(probs, counts, top_k, gap)
        elif torch._C._current_graph_task_id() == -1:  # else a checkpoint is recomputing
            self.slot.record = _Record(probs, counts, top_k, gap)
            if probs.grad_fn is not None:
                reference = weakref.ref(self.slot.record)
                probs.grad_fn.register_hook(lambda *_: _release(reference()))


NO_GRAPH = (
    "a SwitchMoE's last forward ran without gradients, so its balance loss has none. Under "
    "activation checkpointing, pass use_reentrant=False, or return routing.balance_loss from the "
    "checkpointed function"
)
SPENT = (
    "backward has already passed through a SwitchMoE's last forward. Add shmoe.balance_loss(model) "
    "to the loss before calling backward"
)


def _release(record: _Record | None) -> None:
    if record is not None and not torch._C._autograd._get_current_graph_task_keep_graph():
        record.probs, record.gap = record.probs.detach(), SPENT


class _ValueOnly(torch.autograd.Function):
    """Can be read and logged, but refuses to stand in for a gradient that is not there."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, reason: str) -> Tensor:
        ctx.reason = reason
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(ctx.reason)


def balance_loss(model: nn.Module) -> Tensor:
    """The mean balance loss of the model's SwitchMoE layers, for their last forward on this thread.

    Layers that have never run are left out.
    """
    memories = (getattr(module, "_last_forward", None) for module in model.modules())
    slots = [memory.slot for memory in memories if isinstance(memory, LastForward)]
    records = [slot.record for slot in slots if slot.record is not None]
    if not records:
        raise RuntimeError("no SwitchMoE of this model has run a forward pass on this thread")
    losses = []
    for record in records:
        loss = kl_to_uniform(record.probs, record.counts, record.top_k)
        if record.gap and torch.is_grad_enabled():
            loss = _ValueOnly.apply(loss.requires_grad_(), record.gap)
        losses.append(loss.to(records[0].probs.device))
    return torch.stack(losses).mean()
