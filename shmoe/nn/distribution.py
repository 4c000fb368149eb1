"""The hurdle negative binomial as a torch Distribution."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.distributions import Distribution, constraints

from shmoe.nn.entropy import truncated_entropy
from shmoe.ops.backends import BackendName
from shmoe.ops.counts import hurdle_nb_counts
from shmoe.ops.losses import nll
from shmoe_kernels.interface import accumulator, in_float64
from shmoe_kernels.torch.negative_binomial import FLOOR as FLOORS
from shmoe_kernels.torch.negative_binomial import truncated_mean, truncated_nll

FLOOR = FLOORS[torch.float32]  # below it, mu and alpha have reached their limits at 0


def hurdle_mean(logits: Tensor, mu: Tensor, alpha: Tensor) -> Tensor:
    return logits.sigmoid() * truncated_mean(mu, alpha)


def size_parameters(
    raw_mu: Tensor, raw_alpha: Tensor, scale: Tensor | None
) -> tuple[Tensor, Tensor]:
    mu = F.softplus(raw_mu)
    return mu if scale is None else mu * scale.to(mu.dtype), F.softplus(raw_alpha)


def _parameters(*given: Tensor | float) -> tuple[Tensor, ...]:
    """Broadcast, in float32 or float64. A number never passes through a tensor's narrower type."""
    tensors = [t for t in given if isinstance(t, Tensor)] or [torch.zeros(())]
    device = ([t for t in tensors if not t.is_cpu] or tensors)[0].device
    dtype = accumulator(*tensors)
    return torch.broadcast_tensors(*(torch.as_tensor(t, dtype=dtype, device=device) for t in given))


class HurdleNegativeBinomial(Distribution):
    """A sale happens with probability sigmoid(logits); its size is a negative binomial above 0.

    Before truncation that has mean `mu` and variance mu + alpha mu^2. `cdf` and `icdf` run on
    the CPU in float64, and have no gradient.
    """

    arg_constraints = {  # noqa: RUF012 (the base class declares it this way)
        "logits": constraints.real,
        "mu": constraints.nonnegative,
        "alpha": constraints.nonnegative,
    }
    support = constraints.nonnegative_integer
    _raw: tuple[Tensor, Tensor, Tensor] | None = None  # raw_mu, raw_alpha and the scale

    def __init__(
        self,
        logits: Tensor | float,
        mu: Tensor | float,
        alpha: Tensor | float,
        validate_args: bool | None = None,
        *,
        backend: BackendName = "auto",
    ) -> None:
        self.logits, self.mu, self.alpha = _parameters(logits, mu, alpha)
        self.backend = backend
        super().__init__(self.logits.shape, validate_args=validate_args)

    @classmethod
    def from_raw(
        cls,
        logits: Tensor,
        raw_mu: Tensor,
        raw_alpha: Tensor,
        scale: Tensor | None = None,
        *,
        backend: BackendName = "auto",
    ) -> HurdleNegativeBinomial:
        """With mu = scale * softplus(raw_mu) and alpha = softplus(raw_alpha). Its `log_prob` is
        that of `hurdle_nb_nll_from_raw`, which stays finite where softplus underflows."""
        made = cls(logits, *size_parameters(raw_mu, raw_alpha, scale), False, backend=backend)
        made._raw = raw_mu, raw_alpha, made.mu.new_ones(()) if scale is None else scale
        return made

    def expand(self, batch_shape: Any, _instance: Any = None) -> HurdleNegativeBinomial:
        logits, mu, alpha = (t.expand(batch_shape) for t in (self.logits, self.mu, self.alpha))
        made = HurdleNegativeBinomial(logits, mu, alpha, self._validate_args, backend=self.backend)
        made._raw = self._raw
        return made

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
        logits, mu, alpha = map(in_float64, (self.logits, self.mu, self.alpha))
        size = truncated_mean(mu, alpha)
        within = (size * (1 + alpha * mu - (size - mu))).clamp(min=0)
        return self._narrow(logits.sigmoid() * (within + (-logits).sigmoid() * size**2))

    @property
    def mode(self) -> Tensor:
        """The likeliest count; 0 where that ties with another."""
        logits, mu, alpha = (t.detach() for t in self._wide())
        size = (mu * (1 - alpha)).floor().clamp(min=1)
        log_odds = logits - truncated_nll(size, mu, alpha)[0].clamp(min=0)  # against a zero
        return self._narrow(size * log_odds.clamp(0, 1).ceil())

    def entropy(self) -> Tensor:
        """In nats, with first derivatives. It costs about 500 evaluations of the likelihood."""
        logits, mu, alpha = self._wide()
        logits = logits.clamp(-700, 700)  # or an infinite one would give 0 * inf
        sale = truncated_entropy(mu, alpha) - F.logsigmoid(logits)
        total = logits.sigmoid() * sale - (-logits).sigmoid() * F.logsigmoid(-logits)
        return self._narrow(total)

    def _wide(self) -> tuple[Tensor, Tensor, Tensor]:
        mu, alpha = (in_float64(t).clamp(min=FLOOR) for t in (self.mu, self.alpha))
        return in_float64(self.logits), mu, alpha

    def _narrow(self, wide: Tensor) -> Tensor:
        return wide.to(self.mu.dtype).to(self.mu.device)

    def log_prob(self, value: Tensor | float) -> Tensor:
        """`value` broadcasts against the batch, so a column of counts gives a table."""
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=self.mu.dtype)
        value = value.to(self.mu.device)
        mu, alpha, scale = self._raw or (self.mu, self.alpha, None)
        params = {"mu": mu, "alpha": alpha, "logits": self.logits}
        options: Any = {"reduction": "none", "backend": self.backend, "tabulates": True}
        return -nll("hurdle", params, value, scale=scale, **options)

    def cdf(self, value: Tensor | float) -> Tensor:
        """P(y <= value), for any real value."""
        from shmoe.nn import quantiles

        return self._on_host(quantiles.cdf, value)

    def icdf(self, value: Tensor | float) -> Tensor:
        """The least count whose cdf reaches `value`."""
        from shmoe.nn import quantiles

        if isinstance(value, Tensor) and value.dtype == self.mu.dtype == torch.float32:
            # `cdf` rounds to float32, so all that would round up to `value` reaches it.
            value = value.cpu()
            midpoint = (value.double() + value.nextafter(torch.zeros_like(value)).double()) / 2
            value = torch.where((value > 0) & (value < 1), midpoint, value)
        return self._on_host(quantiles.icdf, value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws by inverting the CDF on the parameters' device, so even a tiny mu needs no
        rejection loop."""
        shape = self._extended_shape(sample_shape)
        draws = torch.rand(shape, dtype=self.mu.dtype, device=self.mu.device)
        return hurdle_nb_counts(self.logits, self.mu, self.alpha, draws, backend=self.backend)

    def _on_host(self, function: Any, value: Tensor | float) -> Tensor:
        if not isinstance(value, Tensor):
            value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        tensors = (t.detach().cpu().double() for t in (value, self.logits, self.mu, self.alpha))
        value, logits, mu, alpha = tensors
        flat = torch.broadcast_tensors(value, logits, mu.clamp(min=FLOOR), alpha.clamp(min=FLOOR))
        result = function(*(t.reshape(-1).numpy() for t in flat))
        return self._narrow(torch.from_numpy(result).view(flat[0].shape))
