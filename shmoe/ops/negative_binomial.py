"""The likelihoods of the plain and the zero-inflated negative binomial."""

from typing import Any

from torch import Tensor

from shmoe.ops.backends import BackendName
from shmoe.ops.losses import Reduction, nll


def nb_nll(
    mu: Tensor,
    alpha: Tensor | float,
    target: Tensor,
    *,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction = "mean",
    backend: BackendName = "auto",
) -> Tensor:
    """-log NB(target), with mean `mu` and variance mu + alpha mu^2. alpha = 0 is the Poisson.

    A target may be fractional, with gamma functions for the factorials. All else is as for
    `hurdle_nb_nll`.
    """
    options: Any = {"mask": mask, "weight": weight, "reduction": reduction, "backend": backend}
    return nll("plain", {"mu": mu, "alpha": alpha}, target, **options)


def zinb_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor | float,
    target: Tensor,
    *,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction = "mean",
    backend: BackendName = "auto",
) -> Tensor:
    """-log P(target), where P(y) = (1 - p) NB(y), and a zero has p = sigmoid(logits) more.

    So a high logit means a zero here, and a sale in `hurdle_nb_nll`. All else is as for `nb_nll`.
    """
    options: Any = {"mask": mask, "weight": weight, "reduction": reduction, "backend": backend}
    return nll("inflated", {"mu": mu, "alpha": alpha, "logits": logits}, target, **options)
