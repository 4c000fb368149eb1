"""Section "The Switch MoE Encoder". Every expert runs on every token."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def expert(x: Tensor, w_in: Tensor, w_out: Tensor, activation: str = "swiglu") -> Tensor:
    """f(x) = (Swish(x W1) * (x W2)) W3, or GELU(x W1) W3 in the ablation."""
    if activation == "gelu":
        return F.gelu(x @ w_in.T) @ w_out.T
    w1, w2 = w_in.chunk(2)
    return (F.silu(x @ w1.T) * (x @ w2.T)) @ w_out.T


def grouped_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    activation: str = "swiglu",
) -> Tensor:
    """y[n] = sum_j weights[n, j] f_index[n, j](x[n]). An index that is no expert's adds nothing."""
    terms = [
        torch.where(index == e, weights, 0).sum(-1, keepdim=True) * expert(x, w1, w3, activation)
        for e, (w1, w3) in enumerate(zip(w_in, w_out, strict=True))
    ]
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
    activation: str = "swiglu",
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
        activation: str = "swiglu",
        top_k: int = 1,
        renormalize: bool = False,
    ) -> None:
        super().__init__()
        self.gate, self.activation = gate, activation
        self.top_k, self.renormalize = top_k, renormalize
        self.router_weight = nn.Parameter(torch.zeros(experts, d))
        if activation == "swiglu":
            self.gate_up_proj = nn.Parameter(torch.zeros(experts, 2 * h, d))
        else:
            self.up_proj = nn.Parameter(torch.zeros(experts, h, d))
        self.down_proj = nn.Parameter(torch.zeros(experts, d, h))

    def forward(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output and the balance loss."""
        w_in = self.gate_up_proj if self.activation == "swiglu" else self.up_proj
        options = self.gate, self.activation, self.top_k, self.renormalize
        y, p = switch_moe(x, self.router_weight, w_in, self.down_proj, mask, *options)
        return y, balance_loss(p)
