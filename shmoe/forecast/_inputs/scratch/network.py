"""The network of feature set 2, whose layers give corrections to the anchors in its batch."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe.forecast._inputs.groups import Places
from shmoe.forecast._inputs.placed import PlacedNetwork
from shmoe.forecast._inputs.scratch.anchors import UNIT
from shmoe.nn.config import Batch
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.model import Output, SwitchHurdle

LINEAR_BELOW = -20  # where softplus is exp, so that a factor on it is a shift of its argument


def anchored(raw: Tensor, future_real: Tensor, places: Places) -> tuple[Tensor, Tensor]:
    """The head's raw outputs [B, T, 3], and the scale [B, T] that they go with."""
    offsets, log_scale, shares = (
        future_real[..., slice(*places[name])] for name in ("offsets", "log scale", "shares")
    )
    return torch.addcmul(UNIT * offsets, raw, shares), (UNIT * log_scale[..., 0]).exp()


def _rescaled(raw: Tensor, factor: Tensor) -> Tensor:
    """The raw outputs that give the same distribution at a scale that is `factor` times smaller."""
    logits, raw_mu, raw_alpha = raw.unbind(-1)
    held = raw_mu.clamp(min=LINEAR_BELOW)
    mu = F.softplus(held) * factor
    raw_mu = mu + torch.log(-torch.expm1(-mu)) + (raw_mu - held)
    return torch.stack([logits + factor.log(), raw_mu, raw_alpha], -1)


class AnchoredNetwork(PlacedNetwork):
    def forward(
        self, batch: Batch, forced: Tensor | None = None, *, anchors: bool = True, **options: bool
    ) -> Output:
        """Without `anchors`, it gives the layers' own corrections."""
        corrections, routings = output = super().forward(batch, forced, **options)
        if not anchors:
            return output
        raw, scale = anchored(corrections, batch.future_real, self.places["future"])
        return Output(_rescaled(raw, scale / batch.scale[:, None]), routings)

    @torch.no_grad()
    def predict(self, batch: Batch) -> HurdleNegativeBinomial:
        corrections, _ = self(batch, routed=False, anchors=False)  # without `_rescaled`'s rounding
        raw, scale = anchored(corrections, batch.future_real, self.places["future"])
        return self.head.distribution(raw, scale)


def largest_sale(static_real: Tensor, places: Places) -> Tensor:
    """[B, 1], of each window's history."""
    return (UNIT * static_real[:, slice(*places["largest sale"])]).expm1()


@torch.no_grad()
def start_at_anchors(network: SwitchHurdle, places: Places) -> None:
    """A new network corrects little, and ignores the inputs that training may never vary."""
    network.head.proj.weight.mul_(0.05)
    network.head.proj.bias.zero_()
    for name in {"offsets", "log scale", "shares", "echoes"} & places.keys():
        network.decoder.features.weight[:, slice(*places[name])] = 0
