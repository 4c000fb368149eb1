"""The distributions that a Forecaster predicts."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from shmoe.forecast._data import units
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.ops.counts import hurdle_nb_counts


class Counts:
    """`least` units are sure to sell, and `rest` is the distribution of the others. No negative
    binomial varies less than a Poisson does, but with sure units a forecast can.

    Decimal sales are counts of each series' `unit` [S]. `mean`, `quantile` and `cdfs` speak of
    the sales, and all else of the counts.
    """

    def __init__(
        self,
        logits: Tensor,
        mu: Tensor,
        alpha: Tensor,
        least: Tensor | float = 0.0,
        unit: np.ndarray | None = None,
    ) -> None:
        self.rest = HurdleNegativeBinomial(logits, mu, alpha, validate_args=False)
        self.least = torch.as_tensor(least, dtype=self.rest.mu.dtype).expand_as(self.rest.mu)
        self.unit = unit

    @classmethod
    def unstacked(cls, parameters: Tensor) -> Counts:
        logits, mu, alpha, *least = parameters
        return cls(logits, mu, alpha, least[0] if least else 0.0)

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.rest.logits, self.rest.mu, self.rest.alpha, self.least

    def __getitem__(self, rows: np.ndarray | slice) -> Counts:
        logits, mu, alpha, least = (part[rows] for part in self.parameters)
        return Counts(logits, mu, alpha, least, None if self.unit is None else self.unit[rows])

    def with_unit(self, unit: np.ndarray | None) -> Counts:
        return Counts(*self.parameters, unit)

    def closed(self, is_closed: np.ndarray) -> Counts:
        """With no chance of a sale there."""
        (logits, mu, alpha, least), mask = self.parameters, torch.from_numpy(is_closed)
        logits, least = logits.masked_fill(mask, -np.inf), least.masked_fill(mask, 0)
        return Counts(logits, mu, alpha, least, self.unit)

    def sales(self, counts: np.ndarray) -> np.ndarray:
        """Counts [S, ...] in the user's units."""
        if self.unit is None:
            return counts
        return np.asarray((counts.T * self.unit).T.round(units.PLACES))

    def typed(self, sales: np.ndarray) -> np.ndarray:
        """Sums of sales as they are shown: integers, or decimals without the sums' errors."""
        return sales.astype(np.int64) if self.unit is None else sales.round(units.PLACES)

    @property
    def mean(self) -> Tensor:
        mean = self.least + self.rest.mean
        return mean if self.unit is None else mean * mean.new_tensor(self.unit[:, None])

    @property
    def probs(self) -> Tensor:
        """The chance of a sale."""
        return self.rest.probs.masked_fill(self.least > 0, 1)

    def cdfs(self, sales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of less than each, and of no more. An unknown sale counts as 0."""
        counts = np.nan_to_num(sales if self.unit is None else units.counts(sales, self.unit))
        beyond = torch.from_numpy(counts) - self.least
        return self.rest.cdf(beyond - 1).numpy(), self.rest.cdf(beyond).numpy()

    def of_normals(self, draws: Tensor) -> Tensor:
        """The counts at the same quantiles as these standard normal draws."""
        logits, mu, alpha, least = self.parameters
        return hurdle_nb_counts(logits, mu, alpha, draws, normal=True).add_(least)

    def quantile(self, q: float) -> np.ndarray:
        params = (part.double().split(2**14) for part in self.parameters[:3])
        parts = (HurdleNegativeBinomial(*part).icdf(q) for part in zip(*params, strict=True))
        return self.sales((torch.cat([part.long() for part in parts]) + self.least.long()).numpy())
