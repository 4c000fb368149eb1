"""What every backend implements. All tensors are contiguous and on one device."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Routed(NamedTuple):
    """Where the tokens went."""

    probs: Tensor  # [N, E] float32 or float64; 0 for a masked token
    expert: Tensor  # [N] int64; -1 for a masked token
    counts: Tensor  # [E] int64
    order: Tensor  # [N] int32: token indices, stably sorted by expert, the masked ones last


class Needs(NamedTuple):
    """Which gradients to compute."""

    x: bool
    router: bool
    w_in: bool
    w_out: bool

    @property
    def scores(self) -> bool:
        """Whether a gradient passes through the gate."""
        return self.x or self.router

    @property
    def hidden(self) -> bool:
        """Whether a gradient passes through the chosen expert."""
        return self.x or self.w_in or self.w_out


Gradients = tuple[Tensor | None, Tensor | None, Tensor | None, Tensor | None]


class Backend(Protocol):
    def moe_forward(
        self,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        mask: Tensor | None,
        scaled: bool,
    ) -> tuple[Tensor, Routed]:
        """y[n] = f_e(x[n]) for e = argmax(x[n] router'), times probs[n, e] if `scaled`.

        x: [N, d]. router: [E, d]. w_out: [E, d, h]. w_in: [E, 2h, d] for SwiGLU experts, gate rows
        first, or [E, h, d] for GELU experts. The experts run in their weights' type, and y has it.
        """

    def moe_backward(
        self,
        dy: Tensor,
        dprobs: Tensor | None,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        routed: Routed,
        scaled: bool,
        needs: Needs,
    ) -> Gradients:
        """The gradients of x, router, w_in and w_out, each in its own tensor's type.

        The gate's gradient is dprobs[n, e] + <dy[n], f_e(x[n])>. The second term covers every
        expert, or only the chosen one if `scaled`.
        """

    def hurdle_nll(
        self,
        logits: Tensor,
        mu: Tensor,
        alpha: Tensor,
        target: Tensor,
        mask: Tensor | None,
        scale: Tensor | None,
        with_grads: bool,
    ) -> tuple[Tensor, Tensor]:
        """-log P(target) [N], and its gradients [3, N] (or [0, N]) in logits, mu and alpha.

        With `scale`, the distribution has scale * softplus(mu) and softplus(alpha). A masked
        element gives 0. A target that is no count, or a negative mu or alpha at a sale, gives NaN.
        """


def accumulator(*tensors: Tensor) -> torch.dtype:
    """The type of sums, router logits and probabilities."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def is_gelu(w_in: Tensor, w_out: Tensor) -> bool:
    return w_in.shape[1] == w_out.shape[2]
