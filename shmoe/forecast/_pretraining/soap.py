"""SOAP (Vyas et al., arXiv 2409.11321): Adam in the eigenvectors of a matrix's gradient covariance.

The network's inputs are many summaries of the same sales, and Adam is slow to tell those apart.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.98
LONGEST_SIDE = 176  # that is rotated; a longer one costs more than it gains
REFRESH = 20  # steps, between two power iterations of the eigenvectors


def _rotated(values: Tensor, state: dict[str, Tensor], back: bool = False) -> Tensor:
    if (basis := state.get("left basis")) is not None:
        values = (basis if back else basis.mT) @ values
    if (basis := state.get("right basis")) is not None:
        values = values @ (basis.mT if back else basis)
    return values


def _follow(gradient: Tensor, state: dict[str, Tensor], step: int) -> None:
    """Updates each side's covariance, and now and then its eigenvectors."""
    for side, factor in (("left", gradient), ("right", gradient.mT)):
        if factor.shape[-2] > LONGEST_SIDE:
            continue
        product = factor @ factor.mT
        if step == 0:
            state[side] = product
            basis = torch.linalg.eigh(product.double())[1].flip(-1)
            state[f"{side} basis"] = basis.to(product).contiguous()  # as a checkpoint gives it back
            continue
        state[side].lerp_(product, 1 - MEMORY)
        if step % REFRESH == 0:
            turned = torch.linalg.qr(state[side] @ state[f"{side} basis"])[0]
            state[f"{side} basis"] = turned.contiguous()


class Soap(torch.optim.Optimizer):
    """Vectors get plain Adam, and no weight decay."""

    def __init__(self, weights: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(weights, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weight in group["params"]:
            state, gradient = self.state[weight], weight.grad
            if not state:
                state["step"] = torch.zeros(())
                state["mean"], state["square"] = torch.zeros_like(weight), torch.zeros_like(weight)
            step = int(state["step"])
            state["step"] += 1
            if weight.dim() > 1:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            if step:  # the first only finds the eigenvectors
                state["mean"].lerp_(gradient, 1 - MOMENTUM)
                state["square"].lerp_(_rotated(gradient, state).square(), 1 - MEMORY)
                move = _rotated(state["mean"], state) / (state["square"].sqrt() + 1e-9)
                size = group["lr"] * (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)
                weight.sub_(_rotated(move, state, back=True), alpha=size)
            if weight.dim() > 1:
                _follow(gradient, state, step)
