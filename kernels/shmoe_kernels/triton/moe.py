"""The layer's launchers: at most five launches forward and seven backward, or at k > 1 seven and
nine."""

from __future__ import annotations

import torch
from torch import Tensor
from triton import cdiv

from shmoe_kernels.interface import TOP_1, Gradients, Needs, Options, Routed, normalizes
from shmoe_kernels.triton import gradients, routing, tiles
from shmoe_kernels.triton.launch import Launch, Target, run, target_of
from shmoe_kernels.triton.plan import Plan


def _plan(
    target: Target, x: Tensor, w_in: Tensor, w_out: Tensor, scaled: bool, options: Options
) -> Plan:
    plan = Plan(target, x, w_in, w_out, options.top_k, options)
    plan.shared |= {"weights": None, "SCALED": scaled, "NORMALIZE": normalizes(scaled, options)}
    return plan


def plan_forward(
    target: Target,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    options: Options = TOP_1,
) -> tuple[list[Launch], Tensor, Routed]:
    plan = _plan(target, x, w_in, w_out, scaled, options)
    probs = plan.new(plan.tokens, plan.e, dtype=torch.float32)
    index, tile = plan.new(plan.n, dtype=torch.int64), plan.router_tile
    histogram = plan.new_histogram() if plan.k == 1 else None
    plan.shared |= {"probs": probs, "index": index}
    own = {"x": x, "router": router, "mask": mask, "histogram": histogram}
    plan.add(routing.route, cdiv(plan.tokens, tile.m), tile, **own)
    grouped = plan.group(histogram)
    return plan.launches, plan.output(), Routed(probs, index, *grouped)


def _score_every_expert(plan: Plan, scores: Tensor | None) -> None:
    """A tile of slots would score a token k times over, so these tiles are runs of tokens."""
    tile, unused = plan.tiles.scores, dict.fromkeys(("order", "kept", "hidden", "dpre"))
    programs = cdiv(plan.tokens, tile.m) * plan.e * plan.splits
    own = {"scores": scores, "n": plan.tokens, "K": 1, "VISITS": plan.e, **unused}
    plan.add(gradients.expert_scores, programs, tile, **own)


def plan_backward(
    target: Target,
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
    options: Options = TOP_1,
) -> tuple[list[Launch], Gradients]:
    plan = _plan(target, x, w_in, w_out, scaled, options)
    plan.shared |= {**routed._asdict(), "index": routed.expert, "dy": dy}
    scores = routed.probs.new_empty(plan.splits, plan.tokens, plan.e) if needs.scores else None
    every_expert = needs.scores and not scaled
    if every_expert and plan.k > 1:
        plan.hidden_gradients(dy, None, needs, visits=1)
        _score_every_expert(plan, scores)
    else:
        plan.hidden_gradients(dy, scores, needs, visits=plan.e if every_expert else 1)

    dlogits = None
    if needs.scores:
        dlogits, tile = torch.empty_like(routed.probs), plan.router_tile
        own = {"scores": scores, "dprobs": dprobs, "dlogits": dlogits}
        plan.add(routing.logit_gradients, cdiv(plan.tokens, tile.m), tile, **own)
    dx = plan.input_gradient(dlogits, router) if needs.x else None
    operands = {"a": dlogits, "b": x, "order": None, "PRECISION": "ieee"}
    job = (router, tiles.ROUTER_GRADIENT, operands) if needs.router else None
    drouter, dw_in, dw_out = plan.weight_gradients(needs, job)
    return plan.launches, (dx, drouter, dw_in, dw_out)


def moe_forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    options: Options = TOP_1,
) -> tuple[Tensor, Routed]:
    inputs = x, router, w_in, w_out
    launches, y, routed = plan_forward(target_of(x.device), *inputs, mask, scaled, options)
    run(launches, x.device)
    return y, routed


def moe_backward(
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
    options: Options = TOP_1,
) -> Gradients:
    launches, grads = plan_backward(
        target_of(x.device), dy, dprobs, x, router, w_in, w_out, routed, scaled, needs, options
    )
    run(launches, x.device)
    return grads
