"""The likelihood of the hurdle negative binomial."""

from typing import Any

import torch
from torch import Tensor

from shmoe.ops.backends import BackendName
from shmoe.ops.losses import Reduction, nll
from shmoe_kernels.checks import check_types


def hurdle_nb_nll(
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
    """-log P(target), where P(0) = 1 - p, P(y) = p NB(y) / (1 - NB(0)) and p = sigmoid(logits).

    NB has mean `mu` and variance mu + alpha mu^2. All tensors broadcast. Elements where `mask` is
    False add nothing, get no gradient and may hold NaN; "mean" divides by the number of others.
    `weight` multiplies each element's loss, and "mean" then divides by the sum of their weights.
    The result is float32, or float64 if a parameter is. A target that is no count raises on the
    CPU and gives NaN on a GPU.
    """
    options: Any = {"mask": mask, "weight": weight, "reduction": reduction, "backend": backend}
    return nll("hurdle", {"mu": mu, "alpha": alpha, "logits": logits}, target, **options)


def hurdle_nb_nll_from_raw(
    logits: Tensor,
    raw_mu: Tensor,
    raw_alpha: Tensor,
    target: Tensor,
    *,
    scale: Tensor | None = None,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: Reduction = "mean",
    backend: BackendName = "auto",
) -> Tensor:
    """`hurdle_nb_nll` with mu = scale * softplus(raw_mu) and alpha = softplus(raw_alpha).

    The gradients stay finite and point back even where softplus underflows. `scale` gets one too.
    """
    check_types(logits=logits)
    params = {"raw_mu": raw_mu, "raw_alpha": raw_alpha, "logits": logits}
    scale = torch.ones((), device=logits.device) if scale is None else scale
    options: Any = {"mask": mask, "weight": weight, "reduction": reduction, "backend": backend}
    return nll("hurdle", params, target, scale=scale, **options)
