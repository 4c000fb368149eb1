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


def gate_weights(p: Tensor, gate: str) -> Tensor:
    """g = one_hot(argmax p) + (p - stopgrad(p)), or one of the two gates it is compared with."""
    one_hot = F.one_hot(p.argmax(-1), p.shape[-1]).to(p.dtype)
    if gate == "ste":
        return one_hot + (p - p.detach())
    return one_hot * p if gate == "switch" else p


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
) -> tuple[Tensor, Tensor]:
    """x' = sum_e g_e f_e(x), and the probabilities [N, E] of the tokens that count."""
    tokens = x.reshape(-1, x.shape[-1]) if mask is None else x[mask]
    p = torch.softmax(tokens @ router.T, dim=-1)
    g = gate_weights(p, gate)
    terms = [
        g[:, e, None] * expert(tokens, w1, w3, activation)
        for e, (w1, w3) in enumerate(zip(w_in, w_out, strict=True))
    ]
    y = sum(terms[1:], terms[0])
    if mask is None:
        return y.view(x.shape), p
    return torch.zeros_like(x).index_put((mask,), y), p


class SwitchMoE(nn.Module):
    """`switch_moe` with parameters. They start at zero: load a state dict."""

    def __init__(
        self, d: int, h: int, experts: int, gate: str = "ste", activation: str = "swiglu"
    ) -> None:
        super().__init__()
        self.gate, self.activation = gate, activation
        self.router_weight = nn.Parameter(torch.zeros(experts, d))
        if activation == "swiglu":
            self.gate_up_proj = nn.Parameter(torch.zeros(experts, 2 * h, d))
        else:
            self.up_proj = nn.Parameter(torch.zeros(experts, h, d))
        self.down_proj = nn.Parameter(torch.zeros(experts, d, h))

    def forward(self, x: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The output and the balance loss."""
        w_in = self.gate_up_proj if self.activation == "swiglu" else self.up_proj
        y, p = switch_moe(
            x, self.router_weight, w_in, self.down_proj, mask, self.gate, self.activation
        )
        return y, balance_loss(p)
