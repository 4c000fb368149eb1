"""Turns real and categorical inputs into vectors of the model's width."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe.ops.backends import BackendName
from shmoe.ops.linear import Parameters, linear


class Features(nn.Module):
    """A projection of the real inputs plus one embedding for each categorical input.

    Embeddings start at zero, so a category that training hardly sees adds no noise.
    """

    backend = "auto"  # for one that was pickled without it

    def __init__(
        self, reals: int, cardinalities: tuple[int, ...], d: int, backend: BackendName = "auto"
    ) -> None:
        super().__init__()
        self.backend = backend
        self.weight = nn.Parameter(torch.empty(d, reals))
        self.tables = nn.ParameterList(torch.empty(n, d) for n in cardinalities)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        bound = max(1, self.weight.shape[1]) ** -0.5
        nn.init.uniform_(self.weight, -bound, bound)
        for table in self.tables:
            nn.init.zeros_(table)

    def forward(self, real: Tensor, codes: Tensor) -> Tensor:
        x = linear(real, Parameters(self.weight, None, None, None), self.backend)
        for i, table in enumerate(self.tables):
            x = x + table.index_select(0, codes[..., i].flatten()).view(x.shape)
        return x
