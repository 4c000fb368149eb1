"""Plans a router's launches."""

from __future__ import annotations

from typing import Any

import torch

from shmoe_kernels.call import Needs
from shmoe_kernels.triton import routing, tiles
from shmoe_kernels.triton.launch import Buffer, Target, cdiv, next_power_of_2
from shmoe_kernels.triton.plan import Job, Plan, RouterTerm
from shmoe_kernels.triton.tiles import Tile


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


def route(plan: Plan) -> tuple[Buffer, Buffer]:
    """The scores and the chosen experts. It fills the counts and the order too."""
    probs = plan.new(plan.tokens, plan.e, dtype=torch.float32)
    index, router = plan.new(plan.n, dtype=torch.int64), plan.shared["router"]
    plan.shared |= {"probs": probs, "index": index}
    x, slots = _router_input(plan), plan.block_slots
    sizes = torch.promote_types(x.dtype, router.dtype), plan.e, plan.d
    tile = tiles.for_router(plan.target, *sizes, few=bool(slots) or plan.rows != tiles.MANY)
    own: dict[str, Any] = {"x": x, "router": router.as_operand()}
    own["PRECISION"] = _router_precision(plan.target, x, router)

    partials, splits = None, tiles.router_splits(plan.e, plan.d) if slots else 0
    # A matmul's tile leaves no registers for the groups' scores.
    if splits or plan.e > tile.n or plan.shared["NUM_GROUPS"] > 1:
        partials = _router_logits(plan, tile.fit(n=16) if splits else tile, splits or 1, **own)
        tile, own = tiles.for_gates(plan.target, plan.e, plan.d), own | {"x": None, "router": None}
        if slots:  # with no dot, it needs only its tokens' rows
            tile = tile._replace(m=min(tile.m, next_power_of_2(slots // plan.k)))
    histogram = plan.new_histogram(tile) if plan.k == 1 and not slots else None
    own |= {"partials": partials, "SPLITS": splits or 1, "histogram": histogram}
    own |= {"bias": plan.given["routing_bias"], "given": plan.given["index"]}
    own |= {"SLOTS": slots} | ({} if slots else {"counts": None, "order": None})
    # Without a token there are still the counts to clear.
    plan.add(routing.route, 1 if slots else cdiv(plan.tokens, tile.m), tile, **own)
    if histogram:
        plan.sort_counted(histogram, tiles.SORT.fit(n=plan.e)._replace(m=tile.m))
    elif not slots:
        plan.sort()
    return probs, index


def _scores(plan: Plan, needs: Needs) -> Buffer | None:
    """Those that the gate's gradient takes, beside the hidden units' gradients."""
    if plan.shared["SWITCH"] or not needs.scores:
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


def gradients(plan: Plan, dprobs: Buffer | None, needs: Needs) -> tuple[RouterTerm, Job | None]:
    """Queues the logits' gradient, and gives what those of x and of the router are made from."""
    term, job, target, router = RouterTerm(), None, plan.target, plan.shared["router"]
    if (scores := _scores(plan, needs)) is None:
        return term, job
    dlogits = plan.new(plan.tokens, plan.e, dtype=_logits_type(plan))
    tile = tiles.for_gates(target, plan.e, plan.d)
    own = {"scores": scores, "dprobs": dprobs, "dlogits": dlogits, "SPLITS": scores.shape[0]}
    plan.add(routing.logit_gradients, cdiv(plan.tokens, tile.m), tile, **own)

    is_wide = dlogits.dtype == torch.float32
    tokens = _router_input(plan) if is_wide else plan.shared["x"]
    precision = _router_precision(target, dlogits, tokens)
    of_x, of_router = tiles.for_router_gradients(target, dlogits.dtype, plan.e)
    if needs.x:
        directions = router.as_operand(None if is_wide else dlogits.dtype)
        term = RouterTerm(dlogits, directions, of_x, precision)
    if needs.router:
        operands = {"a": dlogits, "b": tokens, "order": None, "PRECISION": precision}
        job = router, of_router, operands
    return term, job
