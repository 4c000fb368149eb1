"""Plans each pass of a call: the experts' launches, and around them those of any router."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from shmoe_kernels.call import TENSORS, Backward, Call, Keep, Needs, Settings
from shmoe_kernels.interface import Kernel, kept_type
from shmoe_kernels.triton import router_plan
from shmoe_kernels.triton.launch import Buffer, Planned, Target
from shmoe_kernels.triton.plan import Plan, RouterTerm
from shmoe_kernels.triton.program import Launcher, Planner
from shmoe_kernels.triton.readers import reading


def plan_forward(
    target: Target, buffers: Sequence[Any], settings: Settings, keep: Keep, kept_type: torch.dtype
) -> Planned:
    call = Call.unflatten(buffers, settings)
    shape = call.tokens * call.top_k, call.w_in.shape[1]
    kept = Buffer(shape, kept_type) if keep == "pre-activations" else None
    plan = Plan(target, call, kept)
    counts, order = plan.new_grouped()
    probs = expert = None
    if call.gate:
        probs, expert = router_plan.route(plan)
    else:
        plan.sort()
    y = plan.output()
    if keep == "nothing":
        return plan.launches, (y, probs, None, None, None, None)
    return plan.launches, (y, probs, counts, expert, order, kept)


def plan_backward(
    target: Target, buffers: Sequence[Any], settings: Settings, needs: Needs
) -> Planned:
    call, back = Call.unflatten(buffers, settings), Backward.among(buffers)
    plan = Plan(target, call, back.kept, buffers[len(TENSORS)])
    plan.shared |= {"counts": back.counts, "order": back.order}
    term, job, dweights = RouterTerm(), None, None
    if call.gate:
        plan.shared |= {"probs": back.probs, "index": back.expert}
        term, job = router_plan.gradients(plan, back.dprobs, needs)
    else:
        dweights = plan.slot_weights_gradient(needs)
    db_in, db_out = plan.bias_gradients(needs)
    dx = plan.input_gradient(term) if needs.x else None
    drouter, dw_in, dw_out = plan.weight_gradients(needs, job)
    dfactors = plan.factor_gradients(needs)
    return plan.launches, (dx, drouter or dweights, dw_in, dw_out, db_in, db_out, *dfactors)


def _kernel(planner: Planner, call: Call, *settings: Any) -> Kernel:
    reading(call.w_in.format)  # which raises if it has no reader
    run = Launcher(planner, call.flatten()[1], *settings).run
    if not call.is_adapted:
        return run
    return lambda tensors: run([None if t is None else t.contiguous() for t in tensors])


def prepare_forward(call: Call, keep: Keep) -> Kernel:
    return _kernel(plan_forward, call, keep, kept_type(call))


def prepare_backward(call: Call, needs: Needs) -> Kernel:
    return _kernel(plan_backward, call, needs)
