"""The layer's launchers: the router's launches around those of the experts' `Plan`."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from shmoe_kernels._activation import Activation
from shmoe_kernels.interface import TOP_1, Gradients, Needs, Options, Routed, normalizes
from shmoe_kernels.triton import program, routing, tiles
from shmoe_kernels.triton.launch import Buffer, Planned, Target, cdiv
from shmoe_kernels.triton.plan import Plan, RouterTerm
from shmoe_kernels.triton.tiles import Tile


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


def _router_logits(plan: Plan, tile: Tile, splits: int, **operands: Any) -> Buffer:
    partials = plan.new(splits, plan.tokens, plan.e, dtype=torch.float32)
    programs = cdiv(plan.tokens, tile.m) * cdiv(plan.e, tile.n) * splits
    plan.add(routing.router_logits, programs, tile, partials=partials, SPLITS=splits, **operands)
    return partials


def _route(plan: Plan, router: Buffer, mask: Buffer | None, bias: Buffer | None) -> None:
    """Fills the fields of `Routed`."""
    x, slots = _router_input(plan), plan.block_slots
    sizes = torch.promote_types(x.dtype, router.dtype), plan.e, plan.d
    tile = tiles.for_router(plan.target, *sizes, few=bool(slots) or plan.rows != tiles.MANY)
    own: dict[str, Any] = {"x": x, "router": router.as_operand(), "mask": mask}
    own["PRECISION"] = _router_precision(plan.target, x, router)

    partials, splits = None, tiles.router_splits(plan.e, plan.d) if slots else 0
    if splits or plan.e > tile.n:
        partials = _router_logits(plan, tile.fit(n=16) if splits else tile, splits or 1, **own)
        tile, own = tiles.for_gates(plan.target, plan.e, plan.d), own | {"x": None, "router": None}
    histogram = plan.new_histogram(tile) if plan.k == 1 and not slots else None
    own |= {"partials": partials, "SPLITS": splits or 1, "bias": bias, "histogram": histogram}
    own |= {"SLOTS": slots} | ({} if slots else {"counts": None, "order": None})
    # Without a token there are still the counts to clear.
    plan.add(routing.route, 1 if slots else cdiv(plan.tokens, tile.m), tile, **own)
    if histogram:
        plan.sort_counted(histogram, tiles.SORT.fit(n=plan.e)._replace(m=tile.m))
    elif not slots:
        plan.sort()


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
    index, grouped = plan.new(plan.n, dtype=torch.int64), plan.new_grouped()
    plan.shared |= {"probs": probs, "index": index}
    _route(plan, router, mask, bias)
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


def _scores(plan: Plan, needs: Needs) -> Buffer | None:
    """Those that the gate's gradient takes, beside the hidden units' gradients."""
    if plan.shared["SCALED"] or not needs.scores:
        return plan.hidden_gradients(needs, needs.scores)
    if plan.k == 1:
        return plan.hidden_gradients(needs, True, visits=plan.e)
    plan.hidden_gradients(needs, False)
    return plan.every_score()


def _logits_type(plan: Plan) -> torch.dtype:
    """Of their gradient. Many experts' goes through bfloat16 cores where the experts' own does.
    In float16 the balance loss's share would underflow."""
    has_cores = plan.dtype == torch.bfloat16 and plan.target.half_cores
    return plan.dtype if has_cores and plan.e >= tiles.DOT_EXPERTS else torch.float32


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
    dx, job = None, None
    if scores := _scores(plan, needs):
        dlogits = Buffer(probs.shape, _logits_type(plan))
        tile = tiles.for_gates(target, plan.e, plan.d)
        own = {"scores": scores, "dprobs": dprobs, "dlogits": dlogits, "SPLITS": scores.shape[0]}
        plan.add(routing.logit_gradients, cdiv(plan.tokens, tile.m), tile, **own)

        is_exact = dlogits.dtype == torch.float32
        tokens = _router_input(plan) if is_exact else plan.shared["x"]
        precision = _router_precision(target, dlogits, tokens)
        of_x, of_router = tiles.for_router_gradients(target, dlogits.dtype, plan.e)
        if needs.x:
            directions = router.as_operand(None if is_exact else dlogits.dtype)
            dx = plan.input_gradient(RouterTerm(dlogits, directions, of_x, precision))
        if needs.router:
            operands = {"a": dlogits, "b": tokens, "order": None, "PRECISION": precision}
            job = router, of_router, operands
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
