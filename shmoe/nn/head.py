"""The hurdle head: hidden states to the chance of a sale and the distribution of its size."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe.nn.distribution import HurdleNegativeBinomial, size_parameters
from shmoe.ops import backends
from shmoe.ops.backends import BackendName
from shmoe.ops.hurdle import hurdle_nb_nll_from_raw
from shmoe.ops.losses import Reduction
from shmoe_kernels.checks import check_choice, check_size
from shmoe_kernels.interface import accumulator


def _split(raw: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    logits, raw_mu, raw_alpha = raw.to(accumulator(raw)).unbind(-1)
    return logits if scale is None else logits + scale.to(logits.dtype).log(), raw_mu, raw_alpha


def hurdle_parameters(raw: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """logits, mu and alpha from the head's raw outputs [..., 3]."""
    logits, raw_mu, raw_alpha = _split(raw, scale)
    return logits, *size_parameters(raw_mu, raw_alpha, scale)


class HurdleHead(nn.Module):
    """Maps h [..., d] to a `HurdleNegativeBinomial` of shape [...].

    `scale` is a positive level known from history, and broadcasts against [...]. It multiplies mu
    and the odds of a sale, so that one head serves slow and fast sellers alike.
    """

    def __init__(
        self,
        d_model: int,
        *,
        backend: BackendName = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_size("d_model", d_model)
        check_choice("backend", backend, backends.NAMES)
        self.backend = backend
        self.proj = nn.Linear(d_model, 3, device=device, dtype=dtype)

    def forward(self, h: Tensor, scale: Tensor | None = None) -> HurdleNegativeBinomial:
        return self.distribution(self.proj(h), scale)

    def loss(
        self,
        h: Tensor,
        target: Tensor,
        scale: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | None = None,
        reduction: Reduction = "mean",
    ) -> Tensor:
        """-log P(target), with softplus and scaling inside the likelihood's kernel."""
        if mask is not None and mask.dtype == torch.bool and mask.shape == h.shape[:-1]:
            h = torch.where(mask[..., None], h, 0)  # else 0 * NaN would reach the weight's gradient
        return self.nll(self.proj(h), target, scale, mask=mask, weight=weight, reduction=reduction)

    def distribution(self, raw: Tensor, scale: Tensor | None = None) -> HurdleNegativeBinomial:
        """`forward`, from the output of `proj`."""
        return HurdleNegativeBinomial.from_raw(*_split(raw, scale), scale, backend=self.backend)

    def nll(
        self,
        raw: Tensor,
        target: Tensor,
        scale: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        weight: Tensor | None = None,
        reduction: Reduction = "mean",
    ) -> Tensor:
        """`loss`, from the output of `proj`."""
        if mask is not None and scale is not None and scale.requires_grad:
            scale = torch.where(mask, scale, 1)  # or a masked 0 or NaN would give its log a slope
        return hurdle_nb_nll_from_raw(
            *_split(raw, scale),
            target,
            scale=scale,
            mask=mask,
            weight=weight,
            reduction=reduction,
            backend=self.backend,
        )
