"""Limits how hard one window can pull on the weights."""

from __future__ import annotations

import torch
from torch import Tensor

from shmoe.nn.config import Batch
from shmoe.nn.model import Output
from shmoe.nn.objectives import step_scales

ORDINARY = 3  # spreads above that, up to which a sale is no surprise
MOST_SURPRISE = 20  # of a window, in spreads beyond that


def limit_pull(output: Output, batch: Batch, largest: Tensor) -> Output:
    """The same values, with a wild window's gradient scaled down.

    The likelihood's slope grows with a sale's size without bound. A sale is a surprise only above
    twice the `largest` [B, 1] before it, so the large orders of a lumpy series count in full.
    """
    raw = output.raw.detach()
    size, alpha = torch.nn.functional.softplus(raw[..., 1:]).unbind(-1)
    size = size * step_scales(batch) + 1
    tail = alpha * size
    spreads = (batch.target - torch.maximum(size, 2 * largest)) / (
        torch.addcmul(size, size, tail).sqrt() + tail
    )
    surprise = (spreads - ORDINARY).relu().sum(1)
    weight = MOST_SURPRISE / surprise.clamp(min=MOST_SURPRISE)
    return output._replace(raw=raw.lerp(output.raw, weight[:, None, None]))
