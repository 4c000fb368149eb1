"""The whole Switch-Hurdle network."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shmoe.nn.config import Batch, SwitchHurdleConfig
from shmoe.nn.decoder import Decoder
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.encoder import Encoder
from shmoe.nn.features import Features
from shmoe.nn.head import HurdleHead
from shmoe.nn.layers import project
from shmoe.nn.moe import Routing


class Output(NamedTuple):
    raw: Tensor  # [B, T, 3]: the head's outputs before softplus and scaling
    routings: list[Routing]  # one for each encoder layer

    @property
    def balance_loss(self) -> Tensor:
        return torch.stack([routing.balance_loss for routing in self.routings]).mean()


class SwitchHurdle(nn.Module):
    """A Top-1 mixture-of-experts encoder, an autoregressive decoder and a hurdle head."""

    def __init__(self, config: SwitchHurdleConfig) -> None:
        super().__init__()
        self.config = config
        self.static = Features(
            config.static_reals, config.static_cardinalities, config.d_model, config.backend
        )
        self.encoder = Encoder(config)
        self.decoder = Decoder(config)
        self.head = HurdleHead(config.d_model, backend=config.backend)

    def forward(self, batch: Batch, forced: Tensor | None = None, *, routed: bool = True) -> Output:
        """Runs all T steps. Each is fed the detached mean of the step before.

        Teacher forcing: where `forced` [B, T] holds and the target is known, the next step is fed
        the target instead. No gradient passes through the feedback, so a rollout without gradient
        and then one parallel pass is exact. Without `routed`, `routings` is empty, which saves the
        balance losses.
        """
        self._check(batch)
        static = self.static(batch.static_real, batch.static_codes)[:, None]
        memory, routings = self.encoder(batch, static, routed)
        known, backend = self.decoder.known(batch, static), self.config.backend
        kv = project(self.decoder.key_value, memory, backend)
        if forced is not None:
            forced = torch.where(forced & batch.target_mask, batch.target, math.nan).to(batch.last)
        previous, raw = self.decoder.rollout(self.head, known, kv, batch, forced)
        if torch.is_grad_enabled():
            raw = project(
                self.head.proj, self.decoder(previous, known, kv, batch.past_mask), backend
            )
        return Output(raw, routings)

    @torch.no_grad()
    def predict(self, batch: Batch) -> HurdleNegativeBinomial:
        """Each step's distribution [B, T], given the history alone."""
        return self.head.distribution(self(batch, routed=False).raw, batch.scale[:, None])

    def _check(self, batch: Batch) -> None:
        c, b = self.config, batch.last.shape[0]
        shapes = {
            "past_real": (b, c.input_size, c.past_reals),
            "past_codes": (b, c.input_size, len(c.past_cardinalities)),
            "past_mask": (b, c.input_size),
            "future_real": (b, c.horizon, c.future_reals),
            "future_codes": (b, c.horizon, len(c.future_cardinalities)),
            "static_real": (b, c.static_reals),
            "static_codes": (b, len(c.static_cardinalities)),
            "scale": (b,),
        }
        for name, shape in shapes.items():
            if (found := getattr(batch, name).shape) != shape:
                raise ValueError(f"batch.{name} has shape {list(found)}, but needs {list(shape)}")
