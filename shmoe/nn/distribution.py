"""The hurdle negative binomial as a torch Distribution."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

from shmoe.ops.hurdle import hurdle_nb_nll
from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch.hurdle import FLOOR as FLOORS
from shmoe_kernels.torch.hurdle import truncated_mean

FLOOR = FLOORS[torch.float32]  # below it, mu and alpha have reached their limits at 0


def hurdle_mean(logits: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
    return logits.sigmoid() * truncated_mean(mu, alpha)


class HurdleNegativeBinomial(Distribution):
    """A sale happens with probability sigmoid(logits); its size is a negative binomial above 0.

    Before truncation that has mean `mu` and variance mu + alpha mu^2. `cdf`, `icdf` and `sample`
    run on the CPU in float64, and have no gradient.
    """

    arg_constraints = {  # noqa: RUF012 (the base class declares it this way)
        "logits": constraints.real,
        "mu": constraints.nonnegative,
        "alpha": constraints.nonnegative,
    }
    support = constraints.nonnegative_integer

    def __init__(
        self,
        logits: Tensor | float,
        mu: Tensor | float,
        alpha: Tensor | float,
        validate_args: bool | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        params = broadcast_all(logits, mu, alpha)
        self.logits, self.mu, self.alpha = (t.to(accumulator(*params)) for t in params)
        self.backend = backend
        super().__init__(self.logits.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> HurdleNegativeBinomial:
        logits, mu, alpha = (t.expand(batch_shape) for t in (self.logits, self.mu, self.alpha))
        return HurdleNegativeBinomial(logits, mu, alpha, self._validate_args, backend=self.backend)

    @property
    def probs(self) -> Tensor:
        """The chance of a sale."""
        return self.logits.sigmoid()

    @property
    def mean(self) -> Tensor:
        return hurdle_mean(self.logits, self.mu, self.alpha)

    @property
    def variance(self) -> Tensor:
        # Within and between the two parts. In float64, as 1 + mu + alpha mu - size cancels.
        logits, mu, alpha = (t.double() for t in (self.logits, self.mu, self.alpha))
        size = truncated_mean(mu, alpha)
        within = (size * (1 + alpha * mu - (size - mu))).clamp(min=0)
        return (logits.sigmoid() * (within + (-logits).sigmoid() * size**2)).to(self.mu.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        value = torch.as_tensor(value, device=self.mu.device)
        return -hurdle_nb_nll(
            self.logits, self.mu, self.alpha, value, reduction="none", backend=self.backend
        )

    def cdf(self, value: Tensor | float) -> Tensor:
        """P(y <= value), for any real value."""
        from shmoe.nn import quantiles

        return self._on_host(quantiles.cdf, value)

    def icdf(self, value: Tensor | float) -> Tensor:
        """The least count whose cdf reaches `value`."""
        from shmoe.nn import quantiles

        return self._on_host(quantiles.icdf, value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws by inverting the CDF, so even a tiny mu needs no rejection loop."""
        shape = self._extended_shape(sample_shape)
        return self.icdf(torch.rand(shape, dtype=torch.float64, device=self.mu.device))

    def _on_host(self, function: Any, value: Tensor | float) -> Tensor:
        tensors = (value, self.logits, self.mu.clamp(min=FLOOR), self.alpha.clamp(min=FLOOR))
        wide = (torch.as_tensor(t, dtype=torch.float64, device="cpu").detach() for t in tensors)
        flat = torch.broadcast_tensors(*wide)
        result = function(*(t.reshape(-1).numpy() for t in flat))
        return torch.from_numpy(result).view(flat[0].shape).to(self.mu)
