"""The network of feature sets 3 to 6."""

from __future__ import annotations

import torch
from torch import Tensor

from shmoe.forecast._inputs.groups import Places
from shmoe.forecast._inputs.placed import PlacedNetwork
from shmoe.nn.config import Batch
from shmoe.nn.model import Output


class PretrainedNetwork(PlacedNetwork):
    """Its layers give the logit against the series' usual one, log mu against its usual size, and
    log alpha. So they need not know the scale to scale a forecast."""

    def forward(self, batch: Batch, forced: Tensor | None = None, *, routed: bool = True) -> Output:
        raw, routings = super().forward(batch, forced, routed=routed)
        usual = usual_logit(batch, self.places)
        logits = raw[..., 0] + (usual - batch.scale.log()[:, None])  # the head adds that back
        positive = raw[..., 1:].clamp(-16, 12).exp()
        before_softplus = positive + torch.log(-torch.expm1(-positive))
        return Output(torch.cat([logits[..., None], before_softplus], -1), routings)


def usual_logit(batch: Batch, places: dict[str, Places]) -> Tensor:
    """[B, 1], of a sale in the history."""
    return 2 * batch.static_real[:, slice(*places["static"]["usual chance"])]


def largest_sale(batch: Batch, places: dict[str, Places]) -> Tensor:
    """[B, 1], of the history."""
    return torch.expm1(4 * batch.past_real[..., places["past"]["largest"][0]].amax(1, keepdim=True))
