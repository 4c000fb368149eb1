"""The dense expert that every token takes, beside those that it is routed to."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe_kernels._activation import Activation
from shmoe_kernels.torch import activations


class SharedExpert(nn.Module):
    """Its matrices are `nn.Linear`, so adapters and quantisers find them. A `gate` weighs its
    output by a sigmoid of the token."""

    def __init__(
        self,
        d: int,
        h: int,
        activation: Activation,
        gate: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.activation = activation
        self.w_in = nn.Linear(d, activation.rows(h), False, device, dtype)
        self.w_out = nn.Linear(h, d, False, device, dtype)
        self.gate = nn.Linear(d, 1, False, device, dtype) if gate else None

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        if mask is not None:  # every activation is 0 at 0
            x = torch.where(mask[..., None], x, 0)
        y = self.w_out(activations.apply(self.w_in(x), self.activation))
        return y if self.gate is None else y * self.gate(x).sigmoid()
