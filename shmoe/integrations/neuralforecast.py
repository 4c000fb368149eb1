"""`HurdleNBLoss`: the hurdle negative binomial as a loss of neuralforecast's models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.scalers import Unscaled, unscale
from shmoe.ops import backends
from shmoe.ops.backends import BackendName
from shmoe.ops.hurdle import hurdle_nb_nll
from shmoe_kernels.checks import check_choice

try:
    from neuralforecast import register_loss
    from neuralforecast.losses.pytorch import DistributionLoss, weighted_average
except ImportError as error:
    raise ImportError(
        f"shmoe.integrations.neuralforecast needs shmoe's `neuralforecast` extra ({error})"
    ) from error

ADVICE = (
    "NeuralForecast's local_scaler_type scales the target itself, so leave it unset and give the "
    "model a scaler_type. Mark unknown sales with available_mask"
)


class _Parameters(tuple[Tensor, ...]):
    """logits, mu and alpha, as neuralforecast reports them. The loss takes what they were made
    from, which keeps its gradient where softplus underflows."""

    source: Unscaled
    forecast: HurdleNegativeBinomial


@register_loss
class HurdleNBLoss(DistributionLoss):
    """Takes the arguments of `DistributionLoss`, and shmoe's `backend`.

    The forecast's mean and quantiles are exact. `num_samples` shapes only what `sample` draws, and
    the grid of quantiles that HINT reconciles.
    `return_params` adds the columns -logits, -mu and -alpha.
    """

    def __init__(
        self,
        level: Sequence[float] = (80, 90),
        quantiles: Sequence[float] | None = None,
        num_samples: int = 1000,
        return_params: bool = False,
        horizon_weight: Any = None,
        backend: BackendName = "auto",
    ) -> None:
        check_choice("backend", backend, backends.NAMES)
        super().__init__("NegativeBinomial", level, quantiles, num_samples, False, horizon_weight)
        del self.scale_decouple  # the base class sets it on the instance
        self.distribution, self.backend = "HurdleNegativeBinomial", backend
        self.param_names, self.return_params = ["-logits", "-mu", "-alpha"], return_params
        self.output_names += self.param_names * return_params
        self.outputsize_multiplier = len(self.param_names)

    def scale_decouple(
        self, output: tuple[Tensor, ...], loc: Tensor | None = None, scale: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        source = unscale(output, loc, scale)
        forecast = HurdleNegativeBinomial.from_raw(*source, backend=self.backend)
        parameters = _Parameters((forecast.logits, forecast.mu, forecast.alpha))
        parameters.source, parameters.forecast = source, forecast
        return parameters

    def get_distribution(self, distr_args: tuple[Tensor, ...]) -> HurdleNegativeBinomial:
        if isinstance(distr_args, _Parameters):
            forecast = distr_args.forecast
        else:
            logits, mu, alpha = distr_args
            forecast = HurdleNegativeBinomial(logits, mu, alpha, False, backend=self.backend)
        self.distr_mean = forecast.mean.detach()  # a recurrent model feeds it back
        return forecast

    def sample(
        self, distr_args: tuple[Tensor, ...], num_samples: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Draws, the mean and the quantiles, each along a new last dimension."""
        forecast = self.get_distribution(distr_args)
        draws = forecast.sample((num_samples or self.num_samples,))
        quantiles = forecast.icdf(self.quantiles.view(-1, *[1] * len(forecast.batch_shape)))
        return draws.movedim(0, -1), forecast.mean[..., None], quantiles.movedim(0, -1)

    def __call__(
        self, y: Tensor, distr_args: tuple[Tensor, ...], mask: Tensor | None = None
    ) -> Tensor:
        weights = self._compute_weights(y=y, mask=mask)
        kept = weights != 0
        if isinstance(distr_args, _Parameters):
            nll = distr_args.source.nll(y, kept, self.backend, ADVICE)
        else:
            logits, mu, alpha = distr_args
            nll = hurdle_nb_nll(
                logits, mu, alpha, y, mask=kept, reduction="none", backend=self.backend
            )
        return weighted_average(nll, weights)
