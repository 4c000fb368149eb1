"""Section "The Switch MoE Encoder". Every expert runs on every token."""

from __future__ import annotations

import math
from collections.abc import Callable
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


def adapted(weights: Tensor, lora: tuple[Tensor, Tensor, float] | None) -> Tensor:
    """W + scaling * B A for each expert, from LoRA (Hu et al.)."""
    if lora is None:
        return weights
    a, b, scaling = lora
    return weights + scaling * b @ a


def grouped_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    activation: str | Activation = "swiglu",
    gate_up_bias: Tensor | None = None,
    down_bias: Tensor | None = None,
    gate_up_lora: tuple[Tensor, Tensor, float] | None = None,
    down_lora: tuple[Tensor, Tensor, float] | None = None,
) -> Tensor:
    """y[n] = sum_j weights[n, j] f_index[n, j](x[n]). An index that is no expert's adds nothing."""
    w_in, w_out, terms = adapted(w_in, gate_up_lora), adapted(w_out, down_lora), []
    for e, (w1, w3) in enumerate(zip(w_in, w_out, strict=True)):
        biases = (None if bias is None else bias[e] for bias in (gate_up_bias, down_bias))
        weight = torch.where(index == e, weights, 0).sum(-1, keepdim=True)
        terms.append(weight * expert(x, w1, w3, activation, *biases))
    return sum(terms[1:], terms[0])


def chosen(p: Tensor, top_k: int, bias: Tensor | float = 0.0) -> Tensor:
    """1 for the k largest of p + bias, and 0 for the others."""
    best = (p + bias).argsort(dim=-1, descending=True, stable=True)[..., :top_k]
    return F.one_hot(best, p.shape[-1]).sum(-2)


def within_best_groups(ranks: Tensor, num_groups: int, top_groups: int) -> Tensor:
    """DeepSeek-V3's limit: -inf outside the groups whose two best ranks have the largest sums."""
    groups = ranks.unflatten(-1, (num_groups, -1))
    totals = groups.sort(descending=True).values[..., :2].sum(-1)
    return groups.masked_fill(chosen(totals, top_groups)[..., None] == 0, -math.inf).flatten(-2)


def gate_weights(p: Tensor, gate: str, choice: Tensor, renormalize: bool = False) -> Tensor:
    """g = one_hot(argmax p) + (p - stopgrad(p)), or one of the two gates it is compared with.

    With k experts, t keeps the chosen k of p, and w = t / sum(t) takes the place of the one-hot.
    """
    t = choice * p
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


def switch_loss(p: Tensor, load: Tensor) -> Tensor:
    """E sum_e (load_e / sum(load)) mean(p_e), from the Switch Transformer."""
    return p.shape[-1] * (load / load.sum() * p.mean(0)).sum() if len(p) else p.sum()


def z_loss(logits: Tensor) -> Tensor:
    """The mean over tokens of logsumexp(logits [N, E]) squared, from ST-MoE."""
    return logits.logsumexp(-1).square().sum() / max(len(logits), 1)


def updated_bias(bias: Tensor, load: Tensor, rate: float) -> Tensor:
    """DeepSeek-V3's step against the load."""
    return bias + rate * torch.sign(load.double().mean() - load).to(bias)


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
    *,
    score: str = "softmax",
    route_scale: float = 1.0,
    bias: Tensor | float = 0.0,
    shared: Callable[[Tensor], Tensor] | None = None,
    num_groups: int = 1,
    top_groups: int = 1,
    given: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """x' = sum_e g_e f_e(x), and the probabilities [N, E] of the tokens that count.

    The keyword arguments are DeepSeek-V3's routing, which the paper does not use. `given` [..., k]
    has experts that take the place of the router's choice.
    """
    tokens = x.reshape(-1, x.shape[-1]) if mask is None else x[mask]
    logits = tokens @ router.T
    s = torch.softmax(logits, dim=-1) if score == "softmax" else torch.sigmoid(logits)
    p = s if score == "softmax" else s / s.sum(-1, keepdim=True)
    if given is None:
        choice = chosen(within_best_groups(s + bias, num_groups, top_groups), top_k)
    else:
        given = given if mask is None else given[mask]
        choice = F.one_hot(given.reshape(-1, top_k).long(), len(router)).sum(-2)
    g = route_scale * gate_weights(s, gate, choice, renormalize)
    every_expert = torch.arange(len(router), device=x.device).expand_as(g)
    y = grouped_experts(tokens, every_expert, g, w_in, w_out, activation)
    if shared is not None:
        y = y + shared(tokens)
    if mask is None:
        return y.view(x.shape), p
    return torch.zeros_like(x).masked_scatter(mask[..., None], y), p


class _SharedExpert(nn.Module):
    """f(x), or with a gate sigmoid(x w) f(x)."""

    def __init__(self, d: int, h: int, activation: str | Activation, gate: bool) -> None:
        super().__init__()
        self.activation = activation
        self.w_in = nn.Linear(d, 2 * h if _formula(activation).gated else h, bias=False)
        self.w_out = nn.Linear(h, d, bias=False)
        self.gate = nn.Linear(d, 1, bias=False) if gate else None

    def forward(self, x: Tensor) -> Tensor:
        y = expert(x, self.w_in.weight, self.w_out.weight, self.activation)
        return y if self.gate is None else torch.sigmoid(self.gate(x)) * y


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
        *,
        score: str = "softmax",
        route_scale: float = 1.0,
        bias_rate: float = 0.0,
        d_shared: int = 0,
        shared_gate: bool = False,
        num_groups: int = 1,
        top_groups: int = 1,
    ) -> None:
        super().__init__()
        self.gate, self.activation = gate, activation
        self.top_k, self.renormalize = top_k, renormalize
        self.score, self.route_scale = score, route_scale
        self.num_groups, self.top_groups = num_groups, top_groups
        self.router_weight = nn.Parameter(torch.zeros(experts, d))
        if _formula(activation).gated:
            self.gate_up_proj = nn.Parameter(torch.zeros(experts, 2 * h, d))
        else:
            self.up_proj = nn.Parameter(torch.zeros(experts, h, d))
        self.down_proj = nn.Parameter(torch.zeros(experts, d, h))
        if bias_rate or score == "sigmoid":
            self.register_buffer("routing_bias", torch.zeros(experts))
        if d_shared:
            self.shared = _SharedExpert(d, d_shared, activation, shared_gate)

    def forward(
        self, x: Tensor, mask: Tensor | None = None, expert: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The output and the balance loss."""
        w_in = self.gate_up_proj if _formula(self.activation).gated else self.up_proj
        options = self.gate, self.activation, self.top_k, self.renormalize
        # A module that was pickled before these options has none of them.
        names = {
            "score": "score",
            "route_scale": "route_scale",
            "bias": "routing_bias",
            "shared": "shared",
            "num_groups": "num_groups",
            "top_groups": "top_groups",
        }
        routing = {key: getattr(self, name) for key, name in names.items() if hasattr(self, name)}
        routing["given"] = expert
        y, p = switch_moe(x, self.router_weight, w_in, self.down_proj, mask, *options, **routing)
        return y, balance_loss(p)
