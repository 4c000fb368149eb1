"""Section "The Switch MoE Encoder". Every expert runs on every token."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Activation(NamedTuple):
    """The fields of `shmoe.Activation`, which may stand in for it."""

    function: str = "silu"
    gated: bool = True
    alpha: float = 1.0
    offset: float = 0.0
    limit: float | None = None
    limit_after: bool = False
    interleaved: bool = False


_GATED = {"swiglu": "silu", "geglu": "gelu", "geglu_tanh": "gelu_tanh", "reglu2": "relu2"}


def _formula(activation: str | Activation) -> Activation:
    if not isinstance(activation, str):
        return activation
    return Activation(_GATED.get(activation, activation), gated=activation in _GATED)


def _function(g: Tensor, a: Activation) -> Tensor:
    if a.function == "silu":
        return F.silu(a.alpha * g) / a.alpha if a.alpha != 1 else F.silu(g)
    if a.function == "relu2":
        return F.relu(g) ** 2
    return F.gelu(g, approximate="tanh" if a.function == "gelu_tanh" else "none")


def _hidden_units(pre: Tensor, a: Activation) -> Tensor:
    gate, up = pre, None
    if a.gated:
        gate, up = (pre[..., ::2], pre[..., 1::2]) if a.interleaved else pre.chunk(2, -1)
    if a.limit is None:
        return _function(gate, a) if up is None else _function(gate, a) * (up + a.offset)
    before, after = (math.inf, a.limit) if a.limit_after else (a.limit, math.inf)
    value = _function(gate.clamp(max=before), a).clamp(max=after)
    return value if up is None else value * (up.clamp(-a.limit, a.limit) + a.offset)


def expert(
    x: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    activation: str | Activation = "swiglu",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
) -> Tensor:
    """f(x) = (Swish(x W1) * (x W2)) W3, or GELU(x W1) W3 in the ablation, where w_in holds W1 and
    W2. Other activations and the biases are those of other models' experts."""
    return F.linear(_hidden_units(F.linear(x, w_in, b_in), _formula(activation)), w_out, b_out)


def grouped_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    activation: str | Activation = "swiglu",
    gate_up_bias: Tensor | None = None,
    down_bias: Tensor | None = None,
) -> Tensor:
    """y[n] = sum_j weights[n, j] f_index[n, j](x[n]). An index that is no expert's adds nothing."""
    terms = []
    for e, (w1, w3) in enumerate(zip(w_in, w_out, strict=True)):
        biases = (None if bias is None else bias[e] for bias in (gate_up_bias, down_bias))
        weight = torch.where(index == e, weights, 0).sum(-1, keepdim=True)
        terms.append(weight * expert(x, w1, w3, activation, *biases))
    return sum(terms[1:], terms[0])


def gate_weights(p: Tensor, gate: str, top_k: int = 1, renormalize: bool = False) -> Tensor:
    """g = one_hot(argmax p) + (p - stopgrad(p)), or one of the two gates it is compared with.

    With k experts, t keeps the k largest of p, and w = t / sum(t) takes the place of the one-hot.
    """
    best = p.argsort(dim=-1, descending=True, stable=True)[..., :top_k]
    t = F.one_hot(best, p.shape[-1]).sum(-2) * p
    w = t / t.sum(-1, keepdim=True)
    if gate == "ste":
        return w.detach() + (p - p.detach())
    if gate == "switch":
        return w if renormalize else t
    return p


def balance_loss(p: Tensor) -> Tensor:
    """sum_e mean(p_e) log(mean(p_e) / (1 / E)), over the tokens p [N, E]."""
    if len(p) == 0:
        return p.sum()
    p_bar = p.mean(0)
    return (p_bar * torch.log(p_bar * p.shape[-1])).sum()


def switch_moe(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None = None,
    gate: str = "ste",
    activation: str | Activation = "swiglu",
    top_k: int = 1,
    renormalize: bool = False,
) -> tuple[Tensor, Tensor]:
    """x' = sum_e g_e f_e(x), and the probabilities [N, E] of the tokens that count."""
    tokens = x.reshape(-1, x.shape[-1]) if mask is None else x[mask]
    p = torch.softmax(tokens @ router.T, dim=-1)
    g = gate_weights(p, gate, top_k, renormalize)
    every_expert = torch.arange(len(router), device=x.device).expand_as(g)
    y = grouped_experts(tokens, every_expert, g, w_in, w_out, activation)
    if mask is None:
        return y.view(x.shape), p
    return torch.zeros_like(x).masked_scatter(mask[..., None], y), p


class SwitchMoE(nn.Module):
    """`switch_moe` with parameters. They start at zero: load a state dict."""

    def __init__(
        self,
        d: int,
        h: int,
        experts: int,
        gate: str = "ste",
        activation: str | Activation = "swiglu",
        top_k: int = 1,
        renormalize: bool = False,
    ) -> None:
        super().__init__()
        self.gate, self.activation = gate, activation
        self.top_k, self.renormalize = top_k, renormalize
        self.router_weight = nn.Parameter(torch.zeros(experts, d))
        if _formula(activation).gated:
            self.gate_up_proj = nn.Parameter(torch.zeros(experts, 2 * h, d))
        else:
            self.up_proj = nn.Parameter(torch.zeros(experts, h, d))
        self.down_proj = nn.Parameter(torch.zeros(experts, d, h))

    def forward(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output and the balance loss."""
        w_in = self.gate_up_proj if _formula(self.activation).gated else self.up_proj
        options = self.gate, self.activation, self.top_k, self.renormalize
        y, p = switch_moe(x, self.router_weight, w_in, self.down_proj, mask, *options)
        return y, balance_loss(p)
