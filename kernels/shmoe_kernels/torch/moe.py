"""The layer in plain PyTorch: the router, and its gradients, around the experts."""

from __future__ import annotations

import torch
from torch import Tensor

from shmoe_kernels.interface import (
    LEAST_SCORE,
    TOP_1,
    Gradients,
    Grouped,
    Needs,
    Options,
    Routed,
    accumulator,
    activation_of,
    normalizes,
    typed_like,
)
from shmoe_kernels.torch import activations
from shmoe_kernels.torch.experts import group, run_experts, tiles, wide_gradients


def best_experts(scores: Tensor, k: int) -> Tensor:
    """Each row's k largest, [N, k]. Unlike `topk`, it gives a tie to the lowest index."""
    if k == 1:
        return scores.argmax(-1, keepdim=True)
    return scores.argsort(dim=-1, descending=True, stable=True)[:, :k].contiguous()


def _scores_and_ranks(
    x: Tensor, router: Tensor, sigmoid: bool, bias: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The scores [N, E], and the values by which experts are chosen."""
    dtype = accumulator(x, router)
    logits = x.to(dtype) @ router.to(dtype).T
    if sigmoid:  # spelt out, since onnxruntime's own loses the digits of small scores
        scores = (1 + (-logits).clamp(max=80).exp()).reciprocal().clamp(min=LEAST_SCORE)
    else:
        scores = logits.softmax(-1)
    return scores, logits if bias is None else scores + bias


def route(
    x: Tensor,
    router: Tensor,
    mask: Tensor | None,
    top_k: int = 1,
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> Routed:
    probs, ranks = _scores_and_ranks(x, router, sigmoid, bias)
    index = best_experts(ranks, top_k)
    if mask is not None:
        probs, index = torch.where(mask[:, None], probs, 0), torch.where(mask[:, None], index, -1)
    return Routed(probs, index.flatten(), *group(index, len(router)))


def _slots(routed: Routed, scaled: bool, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """The slots' experts and weights, [N, k], and what was divided by to give the weights."""
    index = routed.expert.view(-1, options.top_k)
    top = routed.probs.gather(1, index.clamp(min=0))
    total = top.sum(1, keepdim=True) if normalizes(scaled, options) else top.new_ones(())
    return index, top / total, total  # like the paper's 1 + p - p, p / p is NaN when p is


def _unchosen_scores(
    dy: Tensor, x: Tensor, index: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> Tensor:
    """<dy[n], f_e(x[n])> [N, E], or 0 if token n chose e or is masked."""
    experts, activation = len(w_in), activation_of(options.activation, w_in, w_out)
    others = torch.arange(experts, device=x.device).repeat(len(x), 1)
    others = others.scatter_(1, index.clamp(min=0), -1).masked_fill_(index[:, :1] < 0, -1)
    scores = x.new_zeros(others.shape, dtype=accumulator(x))
    for e, _, slots in tiles(group(others, experts), w_in):
        rows = slots // experts
        pre = x[rows].to(dy.dtype) @ w_in[e].to(dy.dtype).T
        values = activations.apply(pre, activation).to(scores.dtype)
        scores[rows, e] = values.mul_(dy[rows] @ w_out[e].to(dy.dtype)).sum(1)
    return scores


def moe_forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    options: Options = TOP_1,
) -> tuple[Tensor, Routed]:
    routed = route(x, router, mask, options.top_k, options.sigmoid, options.routing_bias)
    index, weights, _ = _slots(routed, scaled, options)
    return run_experts(x, index, weights, w_in, w_out, Grouped(*routed[2:]), options), routed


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
    *,
    whole_groups: bool = False,
) -> Gradients:
    (index, weights, total), p = _slots(routed, scaled, options), routed.probs
    grouped, expert_needs = Grouped(*routed[2:]), needs._replace(router=needs.scores)
    dx, dweights, dw_in, dw_out = wide_gradients(
        dy,
        x,
        index,
        weights,
        w_in,
        w_out,
        grouped,
        expert_needs,
        options,
        whole_groups=whole_groups,
    )
    drouter = None
    if dweights is not None:
        if scaled and options.renormalize:
            dweights = (dweights - (weights * dweights).sum(1, keepdim=True)) / total
        if scaled:
            scores = torch.zeros_like(p)
        else:
            scores = _unchosen_scores(dy, x, index, w_in, w_out, options)
        scores.scatter_(1, index.clamp(min=0), dweights)
        if dprobs is not None:
            scores += dprobs
        unmasked = index[:, :1] >= 0
        mean = p * scores if options.sigmoid else (p * scores).sum(1, keepdim=True)
        dlogits = torch.where(unmasked, p * (scores - mean), 0)
        if needs.router:
            drouter = dlogits.T @ torch.where(unmasked, x, 0).to(p.dtype)
        if dx is not None:
            dx.addmm_(dlogits, router.to(p.dtype))
    return typed_like((dx, drouter, dw_in, dw_out), x, router, w_in, w_out)
