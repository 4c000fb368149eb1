"""Launchers for the experts alone: at most six launches forward and seven backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.interface import Gradients, Grouped, Needs, Options
from shmoe_kernels.triton import gradients, program, tiles
from shmoe_kernels.triton.launch import Buffer, Planned, Target, cdiv
from shmoe_kernels.triton.plan import SUM_BLOCK, Plan


def _plan(target: Target, *arguments: Any, **dy: Buffer) -> Plan:
    x, index, weights, w_in, w_out, kept, dtype = arguments
    plan = Plan(target, index.shape[1], dtype, x=x, w_in=w_in, w_out=w_out, kept=kept, **dy)
    plan.shared |= {"index": index, "weights": weights, "probs": None, "NORMALIZE": False}
    return plan


def plan_forward(target: Target, *arguments: Any) -> Planned:
    """Takes what `experts_forward` hands over, and gives y and the fields of `Grouped`."""
    plan = _plan(target, *arguments)
    grouped = plan.group()
    return plan.launches, (plan.output(), *grouped)


def plan_backward(target: Target, *arguments: Any) -> Planned:
    """Takes what `experts_backward` hands over, and gives its gradients."""
    dy, counts, order, *forward, needs = arguments
    plan = _plan(target, *forward, dy=dy)
    plan.shared |= {"counts": counts, "order": order}
    scores = plan.new(plan.splits, plan.n, dtype=torch.float32) if needs.router else None
    plan.hidden_gradients(scores, needs, visits=1)
    dweights = None
    if needs.router:
        dweights = plan.shared["weights"].new_like()
        own = {"scores": scores, "dweights": dweights, "BLOCK": SUM_BLOCK}
        plan.add(gradients.add_scores, cdiv(plan.n, SUM_BLOCK), tiles.ADD, **own)
    dx = plan.input_gradient(None, None) if needs.x else None
    _, dw_in, dw_out = plan.weight_gradients(needs, None)
    return plan.launches, (dx, dweights, dw_in, dw_out)


def experts_forward(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> tuple[Tensor, Grouped]:
    tensors = x, index, weights, w_in, w_out, options.kept
    y, counts, order = program.run(plan_forward, tensors, options.dtype)
    return y, Grouped(counts, order)


def experts_backward(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    grouped: Grouped,
    needs: Needs,
    options: Options,
) -> Gradients:
    tensors = dy, *grouped, x, index, weights, w_in, w_out, options.kept
    dx, dweights, dw_in, dw_out = program.run(plan_backward, tensors, options.dtype, needs)
    return dx, dweights, dw_in, dw_out
