"""The decoder: one block of cross-attention and a small feed-forward, with no self-attention."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe.nn.config import Batch, SwitchHurdleConfig
from shmoe.nn.distribution import hurdle_mean
from shmoe.nn.features import Features
from shmoe.nn.head import HurdleHead, hurdle_parameters
from shmoe.nn.layers import is_hooked, is_plain, project
from shmoe.ops.attention import attention
from shmoe.ops.rollout import rollout
from shmoe_kernels.interface import accumulator


class Decoder(nn.Module):
    def __init__(self, config: SwitchHurdleConfig) -> None:
        super().__init__()
        self.config, d = config, config.d_model
        self.features = Features(
            config.future_reals, config.future_cardinalities, d, config.backend
        )
        self.position = nn.Parameter(torch.empty(config.horizon, d))
        self.feedback = nn.Parameter(torch.empty(d))
        self.query = nn.Linear(d, d, bias=False)
        self.key_value = nn.Linear(d, 2 * d, bias=False)
        self.out = nn.Linear(d, d, bias=False)
        self.ff_norm = nn.LayerNorm(d)
        self.ff_in = nn.Linear(d, config.d_decoder)
        self.ff_out = nn.Linear(config.d_decoder, d)
        self.norm = nn.LayerNorm(d)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.position, std=0.1)
        nn.init.normal_(self.feedback, std=0.1)

    def known(self, batch: Batch, static: Tensor) -> Tensor:
        """The queries [B, T, d] without their feedback term."""
        return self.features(batch.future_real, batch.future_codes) + self.position + static

    def forward(self, previous: Tensor, known: Tensor, kv: Tensor, mask: Tensor) -> Tensor:
        """The hidden states [B, T, d] of steps that are fed `previous` [B, T], all at once."""
        q = torch.addcmul(known, previous.log1p().to(known.dtype)[..., None], self.feedback)
        heads, backend = self.config.num_heads, self.config.backend
        attended = attention(project(self.query, q, backend), kv, mask, heads, backend)
        h = project(self.out, attended, backend, residual=q)
        hidden = project(self.ff_in, h, backend, norm=self.ff_norm)
        return self.norm(project(self.ff_out, hidden, backend, rectifies=True, residual=h))

    def _is_plain(self, head: HurdleHead) -> bool:
        unbiased, biased = (self.query, self.out), (self.ff_in, self.ff_out, head.proj)
        return (
            not is_hooked(self)
            and all(is_plain(layer, nn.Linear) and layer.bias is None for layer in unbiased)
            and all(is_plain(layer, nn.Linear) and layer.bias is not None for layer in biased)
            and all(is_plain(layer, nn.LayerNorm) for layer in (self.ff_norm, self.norm))
        )

    @torch.no_grad()
    def rollout(
        self, head: HurdleHead, known: Tensor, kv: Tensor, batch: Batch, forced: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """What each step was fed [B, T], and the head's raw outputs [B, T, 3].

        A step is fed the mean of the one before, or that step's `forced` [B, T] unless it is NaN.
        """
        config, mask = self.config, batch.past_mask
        if self._is_plain(head):
            biased = (self.ff_norm, self.ff_in, self.ff_out, self.norm, head.proj)
            weights = [self.feedback, self.query.weight, self.out.weight]
            weights += [tensor for layer in biased for tensor in (layer.weight, layer.bias)]
            wide, sizes = accumulator(known), (config.num_heads, self.ff_in.out_features)
            series = [t if t is None else t.to(wide) for t in (batch.last, batch.scale, forced)]
            previous, raw = rollout((known, kv, mask, *series), weights, *sizes, config.backend)
            return previous, raw.to(kv.dtype)

        fed, raws, known, kv = [batch.last[:, None]], [], known.detach(), kv.detach()
        for t in range(known.shape[1]):
            raws.append(head.proj(self(fed[-1], known[:, t : t + 1], kv, mask)))
            mean = hurdle_mean(*hurdle_parameters(raws[-1], batch.scale[:, None]))
            if forced is not None:
                mean = torch.where(forced[:, t, None].isnan(), mean, forced[:, t, None])
            fed.append(mean)
        return torch.cat(fed[:-1], dim=1), torch.cat(raws, dim=1)
