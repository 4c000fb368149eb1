"""Launchers for the experts alone: at most six launches forward, and seven backward with one more
for each bias."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from shmoe_kernels._activation import Activation
from shmoe_kernels.interface import Gradients, Grouped, Needs, Options, is_transposed
from shmoe_kernels.triton import program, scores, tiles
from shmoe_kernels.triton.launch import Buffer, Planned, Target, cdiv
from shmoe_kernels.triton.plan import SUM_BLOCK, Plan, RouterTerm


class _Inputs(NamedTuple):
    x: Buffer
    expert: Buffer
    weights: Buffer
    w_in: Buffer
    w_out: Buffer
    kept: Buffer | None
    b_in: Buffer | None = None
    b_out: Buffer | None = None
    s_in: Buffer | None = None
    s_out: Buffer | None = None


class _Settings(NamedTuple):
    dtype: torch.dtype | None
    activation: Activation | None = None
    transposed: tuple[bool, bool] = (False, False)


def _plan(target: Target, i: _Inputs, settings: _Settings, dy: Buffer | None = None) -> Plan:
    plan = Plan(
        target, i.expert.shape[1], *settings, x=i.x, w_in=i.w_in, w_out=i.w_out, kept=i.kept, dy=dy
    )
    plan.shared |= {"index": i.expert, "weights": i.weights, "b_in": i.b_in, "b_out": i.b_out}
    plan.shared |= {"s_in": i.s_in, "s_out": i.s_out, "probs": None, "NORMALIZE": False}
    return plan


def _plan_forward(target: Target, *arguments: Any) -> Planned:
    """Takes the `_Inputs` and the `_Settings`, and gives y and the fields of `Grouped`."""
    *inputs, settings = arguments
    plan = _plan(target, _Inputs(*inputs), settings)
    grouped = plan.new_grouped()
    plan.sort()
    return plan.launches, (plan.output(), *grouped)


def _plan_backward(
    target: Target,
    dy: Buffer,
    counts: Buffer,
    order: Buffer,
    db_in: Buffer | None,
    db_out: Buffer | None,
    *arguments: Any,
) -> Planned:
    """Then takes `_plan_forward`'s arguments and the `Needs`. It fills the biases' gradients, and
    gives the others."""
    *inputs, settings, needs = arguments
    plan = _plan(target, _Inputs(*inputs), settings, dy)
    plan.shared |= {"counts": counts, "order": order}
    parts = plan.hidden_gradients(needs._replace(w_in=needs.w_in or bool(db_in)), needs.router)
    dweights = None
    if parts:
        dweights = plan.shared["weights"].new_like()
        own = {"scores": parts, "dweights": dweights, "SPLITS": parts.shape[0], "BLOCK": SUM_BLOCK}
        plan.add(scores.add_scores, cdiv(plan.n, SUM_BLOCK), tiles.ADD, **own)
    if db_in:
        plan.bias_gradient(db_in, plan.shared["dpre"], None)
    if db_out:
        plan.bias_gradient(db_out, plan.shared["dy"], plan.shared["weights"])
    dx = plan.input_gradient(RouterTerm()) if needs.x else None
    _, dw_in, dw_out = plan.weight_gradients(needs, None)
    return plan.launches, (dx, dweights, dw_in, dw_out)


def _as_stored(w_in: Tensor, w_out: Tensor, options: Options) -> tuple[Tensor, Tensor, _Settings]:
    flips = is_transposed(w_in), is_transposed(w_out)
    settings = _Settings(options.dtype, options.activation, flips)
    return w_in.mT if flips[0] else w_in, w_out.mT if flips[1] else w_out, settings


def experts_forward(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> tuple[Tensor, Grouped]:
    w_in, w_out, settings = _as_stored(w_in, w_out, options)
    tensors = x, index, weights, w_in, w_out, options.kept, *options.biases, *options.scales
    y, counts, order = program.run(_plan_forward, tensors, settings)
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
    w_in, w_out, settings = _as_stored(w_in, w_out, options)
    inputs = x, index, weights, w_in, w_out, options.kept, *options.biases, *options.scales
    tensors = dy, *grouped, *options.bias_gradients, *inputs
    dx, dweights, *stored = program.run(_plan_backward, tensors, settings, needs)
    dw_in, dw_out = (
        grad.mT if flipped and grad is not None else grad
        for grad, flipped in zip(stored, settings.transposed, strict=True)
    )
    return dx, dweights, dw_in, dw_out
