"""A layer's errors against the reference in float64, at sizes where that cannot run whole.

The reference runs every expert on every token. Here its functions run an expert at a time, on the
tokens that its gradients depend on.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

import shmoe
from shmoe_reference import moe as reference

BALANCE = 3  # a heavy weight, so that its gradient is as visible as the output's
NEAR_TIE = 1e-4  # of two scores, as a share of the larger: float32 sums may order them either way


class Results(NamedTuple):
    y: Tensor
    inferred: Tensor  # y without gradients, which takes other kernels
    expert: Tensor  # [N, k]
    dx: Tensor
    drouter: Tensor
    dw_in: Tensor
    dw_out: Tensor


def results(layer: shmoe.SwitchMoE, x: Tensor, dy: Tensor) -> Results:
    with torch.no_grad():
        inferred = layer(x)
    leaves = [x.detach().requires_grad_(), *layer.parameters()]
    y, routing = layer(leaves[0], return_routing=True)
    grads = torch.autograd.grad([y, BALANCE * routing.balance_loss], leaves, [dy.to(y.dtype), None])
    return Results(y.detach(), inferred, routing.expert.view(len(x), -1), *grads)


class _Error:
    """`error`, over the parts of a tensor."""

    def __init__(self) -> None:
        self.parts: list[Tensor] = []

    def add(self, found: Tensor, expected: Tensor) -> _Error:
        self.parts.append(torch.stack([(found - expected).abs().max(), expected.abs().max()]))
        return self

    def __float__(self) -> float:
        worst, largest = torch.stack(self.parts).amax(0)  # which passes on a NaN
        return float(worst / largest.clamp(min=1e-300))


def error(found: Tensor, expected: Tensor) -> float:
    """The largest, as a share of the largest value."""
    return float(_Error().add(found, expected))


def _misrouted(scores: Tensor, chosen: Tensor, k: int) -> int:
    """Tokens whose experts are not their k best."""
    worst, best_other = scores.where(chosen, 1).amin(1), scores.where(~chosen, 0).amax(1)
    return int(((chosen.sum(1) != k) | (worst < best_other * (1 - NEAR_TIE))).sum())


def errors(layer: shmoe.SwitchMoE, x: Tensor, dy: Tensor, found: Results) -> tuple[dict, int]:
    """Each tensor's error, and the misrouted tokens. The reference takes the layer's own choices,
    so that a near tie is no error."""
    x, router = (t.detach().double().requires_grad_() for t in (x, layer.router_weight))
    dy, logits = dy.to(found.y.dtype).double(), x @ router.T
    scores = logits.sigmoid() if layer.score == "sigmoid" else logits.softmax(-1)
    every = torch.arange(layer.num_experts, device=x.device)
    chosen = (found.expert[..., None] == every).any(1)
    gates = reference.gate_weights(scores, layer.gate, chosen, layer.renormalize)

    y, dx, dgates = torch.zeros_like(dy), torch.zeros_like(dy), torch.zeros_like(gates)
    by_weights = {"dw_in": _Error(), "dw_out": _Error()}
    for e in range(layer.num_experts):
        rows = (chosen[:, e] | (layer.gate == "ste")).nonzero()[:, 0]
        own = x[rows], layer.gate_up_proj[e], layer.down_proj[e], gates[rows, e, None]
        *inputs, gate = leaves = [t.detach().double().requires_grad_() for t in own]
        term = gate * reference.expert(*inputs, layer.activation)
        dtokens, dw_in, dw_out, dgate = torch.autograd.grad(term, leaves, dy[rows])
        y[rows] += term.detach()
        dx[rows] += dtokens
        dgates[rows, e] = dgate[:, 0]
        by_weights["dw_in"].add(found.dw_in[e], dw_in)
        by_weights["dw_out"].add(found.dw_out[e], dw_out)

    balance = BALANCE * reference.balance_loss(scores / scores.sum(-1, keepdim=True))
    through_gate, drouter = torch.autograd.grad([gates, balance], [x, router], [dgates, None])
    expected = {"y": y, "inferred": y, "dx": dx + through_gate, "drouter": drouter}
    each = {name: error(getattr(found, name), value) for name, value in expected.items()}
    each |= {name: float(parts) for name, parts in by_weights.items()}
    return each, _misrouted(scores.detach(), chosen, layer.top_k)
