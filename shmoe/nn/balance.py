"""The load-balancing loss, and each layer's memory of its last forward pass."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from shmoe.nn.record import NO_GRAPH, SPENT, Record, now
from shmoe_kernels.call import Results, Router

_CAN_LEAVE_CHECKPOINTS = torch.__version__ >= "2.13"
# torch 2.6 lacks it. There, an export either runs without dynamo or replays none of its writes.
_is_exporting = getattr(
    torch.compiler, "is_exporting", lambda: not torch.compiler.is_dynamo_compiling()
)


def kl_to_uniform(probs: Tensor, counts: Tensor | None, top_k: int = 1) -> Tensor:
    """sum_e p_e log(p_e E), with p the mean of `probs` [N, E] over the unmasked tokens."""
    if counts is None:  # an inference does not keep them
        tokens = probs.any(1).sum()
    else:
        tokens = counts.sum() if top_k == 1 else counts.sum() // top_k
    mean = probs.sum(0) / tokens.clamp(min=1)
    # The clamp keeps the gradient finite for an expert whose probability underflows to 0.
    return (mean * torch.log(mean.clamp(min=1e-30) * probs.shape[1])).sum()


def mean_of(losses: list[Tensor]) -> Tensor:
    return torch.stack([loss.to(losses[0].device) for loss in losses]).mean()


class _Slot:
    record: Record | None = None
    had_graph = False  # on the last forward that had gradients enabled


class LastForward(threading.local):
    """A layer's latest routing on each thread. Copies and pickles of it start empty."""

    def __init__(self) -> None:
        # torch.compile replays a write to a plain object, but not one to a threading.local.
        self.slot = _Slot()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LastForward, ()

    def remember(self, found: Results, router: Router, training: bool) -> Record | None:
        """Gives None for a call that does not count: an export, or a checkpoint's recomputing."""
        compiling, slot, gap = torch.compiler.is_compiling(), self.slot, None
        if _is_exporting() if compiling else torch._C._current_graph_task_id() != -1:
            return None
        probs, weight = found.probs, router.weight
        if torch.is_grad_enabled():
            slot.had_graph = probs.requires_grad
        elif training or weight.requires_grad or slot.had_graph:  # x may have had a gradient
            gap = NO_GRAPH
        mode = training, weight, weight.requires_grad
        slot.record = record = Record(probs, found.counts, router.gate, mode, gap)
        if not compiling:
            record.start()
        return record


def outside_checkpoints(function: Callable[..., None], *arguments: Any) -> None:
    """For torch.compile, which allows no side effect in a checkpoint unless it is told that the
    recomputing may leave it out. Before 2.13 the graph breaks there instead."""
    if _CAN_LEAVE_CHECKPOINTS:
        torch._dynamo.utils._disable_side_effect_safety_checks_for_current_subtracer(
            function, *arguments
        )
    else:
        function(*arguments)


def _of_this_step(last: list[tuple[Record, bool]], reader: int) -> list[Record]:
    """Leaves out each record whose step had ended before the newest one began.

    `last` pairs each with whether its layer's mode has changed since. A step ends with a backward
    pass or with a read. An evaluation, or a call in another mode, ends when a proper call follows.
    """
    time = now()
    began = {record: time if record.began is None else record.began for record, _ in last}
    proper = {record for record, changed in last if not changed and not record.is_evaluation}
    newest, newest_proper = max(began.values()), max(map(began.__getitem__, proper), default=-1)
    current = []
    for record in began:
        record.began = began[record]
        ended = min(record.spent_at, record.read_at.setdefault(reader, time))
        if ended >= newest and (record in proper or began[record] >= newest_proper):
            current.append(record)
    return current


def _of_this_step_compiled(last: list[tuple[Record, bool]]) -> list[Record]:
    """With no clock, the layers that ran since the last read, or else all."""
    fresh = [r for r, changed in last if not (changed or r.was_read or r.gap == SPENT)]
    return fresh or [record for record, _ in last]


def balance_loss(model: nn.Module) -> Tensor:
    """The mean balance loss of the model's SwitchMoE layers, for their last forward on this thread.

    Layers that sat this step out are left out. For a layer that runs more than once in a step, or
    for padding, use `collect_routing`.
    """
    last = []
    for module in model.modules():
        memory = getattr(module, "_last_forward", None)
        if isinstance(memory, LastForward) and (record := memory.slot.record) is not None:
            last.append((record, record.mode_differs(module.training)))
    if not last:
        raise RuntimeError("no SwitchMoE of this model has run a forward pass on this thread")
    compiling = torch.compiler.is_compiling()
    records = _of_this_step_compiled(last) if compiling else _of_this_step(last, id(model))
    for record, _ in last:
        record.was_read = True
    losses = [r.guarded(kl_to_uniform(r.probabilities(), r.counts, r.gate.top_k)) for r in records]
    return mean_of(losses)
