"""The layer's launchers: at most five launches forward and seven backward, or at k > 1 seven and
nine."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from shmoe_kernels._activation import Activation
from shmoe_kernels.interface import TOP_1, Gradients, Needs, Options, Routed, normalizes
from shmoe_kernels.triton import gradients, program, routing, tiles
from shmoe_kernels.triton.launch import Buffer, Launch, Planned, Target, cdiv
from shmoe_kernels.triton.plan import Plan


class Gate(NamedTuple):
    k: int
    dtype: torch.dtype | None  # y's
    scaled: bool  # whether it is the switch gate
    normalize: bool  # whether a token's weights add up to 1
    activation: Activation | None = None
    sigmoid: bool = False


def _gate(scaled: bool, options: Options) -> Gate:
    normalize = normalizes(scaled, options)
    return Gate(
        options.top_k, options.dtype, scaled, normalize, options.activation, options.sigmoid
    )


def _plan(
    target: Target,
    gate: Gate,
    x: Buffer,
    w_in: Buffer,
    w_out: Buffer,
    kept: Buffer | None,
    dy: Buffer | None = None,
) -> Plan:
    k, dtype, scaled, normalize, activation, sigmoid = Gate(*gate)
    plan = Plan(target, k, dtype, activation, x=x, w_in=w_in, w_out=w_out, kept=kept, dy=dy)
    plan.shared |= {"weights": None, "SCALED": scaled, "NORMALIZE": normalize, "SIGMOID": sigmoid}
    return plan


def _router_precision(target: Target, a: Buffer, b: Buffer) -> str:
    """Never TF32, which would change the choice of experts."""
    return tiles.precision(target._replace(tf32=False), torch.promote_types(a.dtype, b.dtype))


def _router_input(plan: Plan) -> Buffer:
    """x in its own type, which under autocast is not the experts'."""
    return plan.shared["x"] if plan.x.dtype == plan.dtype else plan.x.as_operand()


def _plan_forward(
    target: Target,
    x: Buffer,
    router: Buffer,
    w_in: Buffer,
    w_out: Buffer,
    mask: Buffer | None,
    bias: Buffer | None,
    kept: Buffer | None,
    gate: Gate,
) -> Planned:
    """Gives y and the fields of `Routed`."""
    plan = _plan(target, gate, x=x, w_in=w_in, w_out=w_out, kept=kept)
    probs = plan.new(plan.tokens, plan.e, dtype=torch.float32)
    index, tile = plan.new(plan.n, dtype=torch.int64), plan.router_tile
    if plan.few:
        tile = tiles.with_long_steps(tile, torch.promote_types(x.dtype, router.dtype), plan.d)
    histogram = plan.new_histogram() if plan.k == 1 else None
    plan.shared |= {"probs": probs, "index": index}
    own: dict[str, Any] = {"mask": mask, "bias": bias, "histogram": histogram}
    own |= {"x": _router_input(plan), "router": router.as_operand()}
    own["PRECISION"] = _router_precision(target, x, router)
    plan.add(routing.route, cdiv(plan.tokens, tile.m), tile, **own)
    grouped = plan.group(histogram)
    return plan.launches, (plan.output(), probs, index, *grouped)


def _plan_inference(
    target: Target,
    x: Buffer,
    router: Buffer,
    w_in: Buffer,
    w_out: Buffer,
    mask: Buffer | None,
    bias: Buffer | None,
    gate: Gate,
) -> Planned:
    launches, results = _plan_forward(target, x, router, w_in, w_out, mask, bias, None, gate)
    y, probs, _, counts, _ = results
    return launches, (y, probs, counts)


def _score_every_expert(plan: Plan, scores: Buffer | None) -> None:
    """A tile of slots would score a token k times over, so these tiles are runs of tokens."""
    tile, unused = plan.tiles.scores, dict.fromkeys(("order", "kept", "hidden", "dpre"))
    programs = cdiv(plan.tokens, tile.m) * plan.e * plan.splits
    own = {"scores": scores, "n": plan.tokens, "K": 1, "VISITS": plan.e, **unused}
    plan.add(gradients.expert_scores, programs, tile, **own)


def _plan_backward(
    target: Target,
    dy: Buffer,
    dprobs: Buffer | None,
    x: Buffer,
    router: Buffer,
    w_in: Buffer,
    w_out: Buffer,
    probs: Buffer,
    index: Buffer,
    counts: Buffer,
    order: Buffer,
    kept: Buffer | None,
    gate: Gate,
    needs: Needs,
) -> Planned:
    """Takes what `moe_backward` hands over, and gives its gradients."""
    plan = _plan(target, gate, x=x, w_in=w_in, w_out=w_out, kept=kept, dy=dy)
    plan.shared |= {"probs": probs, "index": index, "counts": counts, "order": order}
    scores = Buffer((plan.splits, *probs.shape), probs.dtype) if needs.scores else None
    every_expert = needs.scores and not plan.shared["SCALED"]
    if every_expert and plan.k > 1:
        plan.hidden_gradients(None, needs, visits=1)
        _score_every_expert(plan, scores)
    else:
        plan.hidden_gradients(scores, needs, visits=plan.e if every_expert else 1)

    dlogits = None
    if needs.scores:
        dlogits, tile = probs.new_like(), plan.router_tile
        own = {"scores": scores, "dprobs": dprobs, "dlogits": dlogits}
        plan.add(routing.logit_gradients, cdiv(plan.tokens, tile.m), tile, **own)
    dx = plan.input_gradient(dlogits, router) if needs.x else None
    operands = {
        "a": dlogits,
        "b": _router_input(plan),
        "order": None,
        "PRECISION": _router_precision(target, probs, x),
    }
    job = (router, tiles.ROUTER_GRADIENT, operands) if needs.router else None
    return plan.launches, (dx, *plan.weight_gradients(needs, job))


def moe_forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    options: Options = TOP_1,
) -> tuple[Tensor, Routed]:
    tensors = x, router, w_in, w_out, mask, options.routing_bias, options.kept
    y, *routed = program.run(_plan_forward, tensors, _gate(scaled, options))
    return y, Routed(*routed)


class Inference:
    """`moe_forward` as `native.moe.Inference` offers it: it gives y, probs and counts."""

    def __init__(self, scaled: bool, options: Options) -> None:
        self.gate = _gate(scaled, options)

    def __call__(
        self,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        mask: Tensor | None,
        bias: Tensor | None = None,
    ) -> list[Tensor]:
        layer = x.contiguous(), router.contiguous(), w_in.contiguous(), w_out.contiguous()
        return program.run(_plan_inference, (*layer, mask, bias), self.gate)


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
    tensors = dy, dprobs, x, router, w_in, w_out, *routed, options.kept
    dx, drouter, dw_in, dw_out = program.run(_plan_backward, tensors, _gate(scaled, options), needs)
    return dx, drouter, dw_in, dw_out


def repeated(scaled: bool, options: Options, needs: Needs | None = None) -> program.Repeated:
    """The forward pass, or with `needs` the backward pass, on its planner's tensors."""
    if needs is None:
        return program.Repeated(_plan_forward, _gate(scaled, options))
    return program.Repeated(_plan_backward, _gate(scaled, options), needs)


def plan_forward(
    target: Target,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
) -> tuple[list[Launch], Tensor, Routed]:
    """Top-1 `moe_forward`, left for the caller to read or to run with `launch.run`."""
    tensors, gate = (x, router, w_in, w_out, mask, None, None), _gate(scaled, TOP_1)
    launches, (y, *routed) = program.plan_on_tensors(_plan_forward, target, tensors, gate)
    return launches, y, Routed(*routed)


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
) -> tuple[list[Launch], Gradients]:
    """The same for `moe_backward`."""
    tensors, gate = (dy, dprobs, x, router, w_in, w_out, *routed, None), _gate(scaled, TOP_1)
    launches, grads = program.plan_on_tensors(_plan_backward, target, tensors, gate, needs)
    dx, drouter, dw_in, dw_out = grads
    return launches, (dx, drouter, dw_in, dw_out)
