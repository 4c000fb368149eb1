"""The likelihood for a network that sees sales through another library's scaler."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from shmoe.ops.backends import BackendName
from shmoe.ops.hurdle import hurdle_nb_nll_from_raw
from shmoe.ops.likelihood import NotACountError
from shmoe_kernels.interface import accumulator

LEAST_LEVEL = 0.01  # a history of zeros may have a scale of 1e-10


class Unscaled(NamedTuple):
    """A network's three outputs, in the units of the sales. The target is never scaled."""

    logits: Tensor
    raw_mu: Tensor
    raw_alpha: Tensor
    scale: Tensor | None

    def nll(self, target: Tensor, mask: Tensor | None, backend: BackendName, advice: str) -> Tensor:
        """Each element's loss. `advice` says what in the library can make a count fractional."""
        options: Any = {"scale": self.scale, "mask": mask, "reduction": "none", "backend": backend}
        try:
            return hurdle_nb_nll_from_raw(*self[:3], target, **options)
        except NotACountError as error:
            raise ValueError(
                f"the target holds {error.value:g}, but the hurdle likelihood needs whole numbers "
                f"from 0 up. {advice}"
            ) from None


def unscale(outputs: tuple[Tensor, ...], loc: Tensor | None, scale: Tensor | None) -> Unscaled:
    """For a network whose inputs were (sales - loc) / scale.

    With s = max(scale, 1), since no sale is smaller, mu = s softplus(output + loc / s). The odds of
    a sale are multiplied by loc + scale.
    """
    logits, raw_mu, raw_alpha = (t.to(accumulator(*outputs)) for t in outputs)
    if scale is None and loc is None:
        return Unscaled(logits, raw_mu, raw_alpha, None)
    # A scaler that learns, as RevIN does, gets its gradient through the network's inputs.
    scale = logits.new_ones(()) if scale is None else scale.detach().to(logits.dtype)
    loc = logits.new_zeros(()) if loc is None else loc.detach().to(logits.dtype)
    logits, scale = logits + (loc + scale).clamp(min=LEAST_LEVEL).log(), scale.clamp(min=1)
    return Unscaled(logits, raw_mu + loc / scale, raw_alpha, scale)
