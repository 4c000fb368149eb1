"""The layer in plain PyTorch: the router, and its gradients, around the experts."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from shmoe_kernels.call import Backward, Call, Choices, Gate, Keep, Needs, Results, Router
from shmoe_kernels.interface import LEAST_SCORE, accumulator, kept_type, typed_like
from shmoe_kernels.torch import activations
from shmoe_kernels.torch.experts import group, projections, run_experts, tiles, wide_gradients

Best = Callable[[Tensor, int], Tensor]


def best_of(ranks: Tensor, k: int) -> Tensor:
    """The places of each row's k largest. Unlike `topk`, it gives a tie to the lowest index."""
    if k == 1:
        return ranks.argmax(-1, keepdim=True)
    return ranks.argsort(dim=-1, descending=True, stable=True)[..., :k].contiguous()


def _within_best_groups(ranks: Tensor, gate: Gate, best: Best) -> Tensor:
    """-inf for the experts of the other groups, and for no others."""
    groups = ranks.unflatten(1, (gate.num_groups, -1))
    totals = groups.topk(min(2, groups.shape[2])).values.sum(2)
    every = torch.arange(gate.num_groups, device=ranks.device)
    is_open = (best(totals, gate.top_groups)[:, None] == every[:, None]).any(2, keepdim=True)
    finite = groups.clamp(min=torch.finfo(ranks.dtype).min)
    return torch.where(is_open, finite, -math.inf).flatten(1)


def is_unusable(given: Tensor, experts: int) -> Tensor:
    """[N, 1]: whether a token's given experts [N, k] are anything but k different ones."""
    repeats = (given[:, None] == given[..., None]).sum(2) > 1
    return (repeats | (given < 0) | (given >= experts)).any(1, keepdim=True)


def route(x: Tensor, router: Router, best: Best = best_of) -> tuple[Tensor, Tensor]:
    """The scores [N, E], which autograd can follow, and the experts [N, k]."""
    gate, dtype, x = router.gate, accumulator(x), x.reshape(-1, x.shape[-1])
    padding = None if router.mask is None else ~router.mask.reshape(-1, 1)
    x = x if padding is None else x.masked_fill(padding, 0)
    logits = x.to(dtype) @ router.weight.to(dtype).T
    if gate.score == "sigmoid":  # spelt out: onnxruntime's own loses small scores' digits
        scores = (1 + (-logits).clamp(max=80).exp()).reciprocal().clamp(min=LEAST_SCORE)
    else:
        scores = logits.softmax(-1)

    ranks = scores.detach() if router.bias is None else scores.detach() + router.bias
    if router.given is not None:
        unusable = is_unusable(router.given, scores.shape[1])
        scores = scores.masked_fill(unusable, math.nan)
        index = torch.where(unusable, torch.arange(gate.top_k, device=x.device), router.given)
    elif gate.limits_groups:
        index = best(_within_best_groups(ranks, gate, best), gate.top_k)
    else:  # logits still differ where scores round to a tie
        index = best(logits.detach() if router.bias is None else ranks, gate.top_k)
    if padding is None:
        return scores, index
    return scores.masked_fill(padding, 0), index.masked_fill(padding, -1)


def count(index: Tensor, experts: int) -> Tensor:
    """The slots on each expert, with no wait for the device. An empty slot has -1."""
    slots = index.flatten()
    return slots.new_zeros(experts).index_add(0, slots.clamp(min=0), (slots >= 0).long())


def weigh(probs: Tensor, expert: Tensor, gate: Gate) -> tuple[Choices, Tensor]:
    """The slots, and what was divided by to give their weights."""
    index = expert.view(-1, gate.top_k)
    top = probs.gather(1, index.clamp(min=0))
    total = top.sum(1, keepdim=True) if gate.normalizes else top.new_ones(())
    return Choices(top / total, index), total  # like the paper's 1 + p - p, p / p is NaN when p is


def forward(call: Call, keep: Keep) -> Results:
    routing, (experts, outputs, _) = call.routing, call.w_in.shape
    probs = expert = kept = None
    if isinstance(routing, Router):
        probs, index = route(call.x, routing)
        expert = index.flatten()
        routing, _ = weigh(probs, expert, routing.gate)
    counts, order = group(routing.experts, experts)
    if keep == "pre-activations":
        kept = call.x.new_zeros(len(order), outputs, dtype=kept_type(call))
    y = run_experts(call, routing, counts, order, kept)
    return Results(y, probs, counts, expert, order, kept)


def _unchosen_scores(call: Call, dy: Tensor, index: Tensor) -> Tensor:
    """<dy[n], f_e(x[n])> [N, E], or 0 if token n chose e or is masked."""
    experts, d, _ = call.w_out.shape
    x, dy = call.x.view(-1, d), dy.view(-1, d)
    others = torch.arange(experts, device=x.device).repeat(len(x), 1)
    others = others.scatter_(1, index.clamp(min=0), -1).masked_fill_(index[:, :1] < 0, -1)
    scores = x.new_zeros(others.shape, dtype=accumulator(x))
    for e, _, slots in tiles(*group(others, experts), call.w_in):
        rows, (up, down) = slots // experts, projections(call, e)
        values = activations.apply(up.forward(x[rows].to(dy.dtype)), call.activation)
        scores[rows, e] = values.to(scores.dtype).mul_(down.backward(dy[rows])).sum(1)
    return scores


def _routed_gradients(
    call: Call, router: Router, back: Backward, needs: Needs
) -> list[Tensor | None]:
    gate, p = router.gate, back.probs
    (weights, index), total = choices, _ = weigh(p, back.expert, gate)
    of_slots = needs._replace(router=needs.scores)
    dx, dweights, *others = wide_gradients(call, choices, back, of_slots)
    if dweights is None:
        return [None, None, *others]

    if gate.is_exact:
        scores = _unchosen_scores(call, back.dy, index)
    else:
        scores = torch.zeros_like(p)
        if gate.renormalize:
            dweights = (dweights - (weights * dweights).sum(1, keepdim=True)) / total
    scores.scatter_(1, index.clamp(min=0), dweights)
    if back.dprobs is not None:
        scores += back.dprobs
    unmasked, drouter = index[:, :1] >= 0, None
    mean = p * scores if gate.score == "sigmoid" else (p * scores).sum(1, keepdim=True)
    dlogits, x = torch.where(unmasked, p * (scores - mean), 0), call.x.view(-1, call.x.shape[-1])
    if needs.router:
        drouter = dlogits.T @ torch.where(unmasked, x, 0).to(p.dtype)
    if dx is not None:
        dx.view(x.shape).addmm_(dlogits, router.weight.to(p.dtype))
    return [dx, drouter, *others]


def backward(call: Call, back: Backward, needs: Needs) -> list[Tensor | None]:
    if isinstance(call.routing, Router):
        grads = _routed_gradients(call, call.routing, back, needs)
    else:
        grads = wide_gradients(call, call.routing, back, needs)
    return typed_like(grads, call.flatten()[0])
