"""Launchers for the experts alone: at most six launches forward and seven backward."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from triton import cdiv

from shmoe_kernels.interface import Gradients, Grouped, Needs, Options
from shmoe_kernels.triton import gradients, tiles
from shmoe_kernels.triton.launch import Launch, Target, run, target_of
from shmoe_kernels.triton.plan import SUM_BLOCK, Plan


def _plan(target: Target, x: Tensor, index: Tensor, weights: Tensor, *rest: Any) -> Plan:
    w_in, w_out, options = rest
    plan = Plan(target, x, w_in, w_out, index.shape[1], options)
    plan.shared |= {"index": index, "weights": weights, "probs": None, "NORMALIZE": False}
    return plan


def plan_forward(target: Target, *arguments: Any) -> tuple[list[Launch], Tensor, Grouped]:
    """`arguments` are those of `experts_forward`."""
    plan = _plan(target, *arguments)
    grouped = plan.group()
    return plan.launches, plan.output(), grouped


def plan_backward(target: Target, dy: Tensor, *arguments: Any) -> tuple[list[Launch], Gradients]:
    """dy and `arguments` are those of `experts_backward`."""
    *inputs, grouped, needs, options = arguments
    plan = _plan(target, *inputs, options)
    plan.shared |= grouped._asdict()
    scores = plan.new(plan.splits, plan.n, dtype=torch.float32) if needs.router else None
    plan.hidden_gradients(dy, scores, needs, visits=1)
    dweights = None
    if needs.router:
        dweights = torch.empty_like(plan.shared["weights"])
        own = {"scores": scores, "dweights": dweights, "BLOCK": SUM_BLOCK}
        plan.add(gradients.add_scores, cdiv(plan.n, SUM_BLOCK), tiles.ADD, **own)
    dx = plan.input_gradient(None, None) if needs.x else None
    _, dw_in, dw_out = plan.weight_gradients(needs, None)
    return plan.launches, (dx, dweights, dw_in, dw_out)


def experts_forward(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> tuple[Tensor, Grouped]:
    inputs = x, index, weights, w_in, w_out
    launches, y, grouped = plan_forward(target_of(x.device), *inputs, options)
    run(launches, x.device)
    return y, grouped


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
    inputs = x, index, weights, w_in, w_out
    launches, grads = plan_backward(target_of(x.device), dy, *inputs, grouped, needs, options)
    run(launches, x.device)
    return grads
