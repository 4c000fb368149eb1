"""Sections "Model Architecture" and "The Autoregressive Hurdle Decoder".

`config` and `batch` are read by attribute, with the fields of shmoe's SwitchHurdleConfig and Batch.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from shmoe_reference.hurdle import hurdle_mean
from shmoe_reference.moe import SwitchMoE
from shmoe_reference.objectives import Params


def split_heads(x: Tensor, heads: int) -> Tensor:
    return x.unflatten(-1, (heads, -1)).transpose(1, 2).contiguous()


def attend(q: Tensor, k: Tensor, v: Tensor, mask: Tensor) -> Tensor:
    """softmax(q k' / sqrt(width)) v over the keys where `mask` [B, L] holds; 0 if there is none."""
    scores = (q * q.shape[-1] ** -0.5) @ k.mT
    scores = scores.masked_fill(~mask[:, None, None], torch.finfo(scores.dtype).min)
    return (scores.softmax(-1) @ v).transpose(1, 2).flatten(2) * mask.any(-1)[:, None, None]


class Features(nn.Module):
    """A projection of the real inputs plus one embedding for each categorical input."""

    def __init__(self, reals: int, cardinalities: tuple[int, ...], d: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(d, reals))
        self.tables = nn.ParameterList(torch.zeros(n, d) for n in cardinalities)

    def forward(self, real: Tensor, codes: Tensor) -> Tensor:
        x = real @ self.weight.T
        for i, table in enumerate(self.tables):
            x = x + F.embedding(codes[..., i], table)
        return x


class EncoderBlock(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        d = config.d_model
        self.heads = config.num_heads if config.self_attention else 0
        if self.heads:
            self.attention_norm = nn.LayerNorm(d)
            self.qkv = nn.Linear(d, 3 * d, bias=False)
            self.out = nn.Linear(d, d, bias=False)
        self.moe_norm = nn.LayerNorm(d)
        self.moe = SwitchMoE(d, config.d_hidden, config.num_experts, config.gate, config.activation)

    def forward(self, x: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        if self.heads:
            q, k, v = (
                split_heads(t, self.heads) for t in self.qkv(self.attention_norm(x)).chunk(3, -1)
            )
            x = x + self.out(attend(q, k, v, mask))
        y, balance = self.moe(self.moe_norm(x), mask)
        return x + y, balance


class Encoder(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        self.features = Features(config.past_reals, config.past_cardinalities, config.d_model)
        self.position = nn.Parameter(torch.zeros(config.input_size, config.d_model))
        self.blocks = nn.ModuleList(EncoderBlock(config) for _ in range(config.num_layers))
        self.norm = nn.LayerNorm(config.d_model)

    def forward(self, batch: Any, static: Tensor) -> tuple[Tensor, Tensor]:
        """The memory X' and the balance loss, averaged over layers."""
        x = self.features(batch.past_real, batch.past_codes) + self.position + static
        balances = []
        for block in self.blocks:
            x, balance = block(x, batch.past_mask)
            balances.append(balance)
        return self.norm(x), torch.stack(balances).mean()


class Decoder(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        d, self.heads = config.d_model, config.num_heads
        self.features = Features(config.future_reals, config.future_cardinalities, d)
        self.position = nn.Parameter(torch.zeros(config.horizon, d))
        self.feedback = nn.Parameter(torch.zeros(d))
        self.query = nn.Linear(d, d, bias=False)
        self.key_value = nn.Linear(d, 2 * d, bias=False)
        self.out = nn.Linear(d, d, bias=False)
        self.ff_norm = nn.LayerNorm(d)
        self.ff_in = nn.Linear(d, config.d_decoder)
        self.ff_out = nn.Linear(config.d_decoder, d)
        self.norm = nn.LayerNorm(d)

    def forward(
        self, previous: Tensor, known: Tensor, k: Tensor, v: Tensor, mask: Tensor
    ) -> Tensor:
        """h_t from q_t = W_p log(1 + y_{t-1}) + `known`, which holds W_f X_t + p_t."""
        q = self.feedback * torch.log1p(previous)[..., None] + known
        h = q + self.out(attend(split_heads(self.query(q), self.heads), k, v, mask))
        return self.norm(h + self.ff_out(F.relu(self.ff_in(self.ff_norm(h)))))


class Head(nn.Module):
    def __init__(self, d: int) -> None:
        super().__init__()
        self.proj = nn.Linear(d, 3)

    def forward(self, h: Tensor, scale: Tensor) -> Params:
        """p+ (as a logit), mu and alpha. The series' scale multiplies mu and the odds of a sale."""
        logits, mu, alpha = self.proj(h).unbind(-1)
        return logits + torch.log(scale), scale * F.softplus(mu), F.softplus(alpha)


class SwitchHurdle(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        self.static = Features(config.static_reals, config.static_cardinalities, config.d_model)
        self.encoder = Encoder(config)
        self.decoder = Decoder(config)
        self.head = Head(config.d_model)

    def forward(self, batch: Any, forced: Tensor | None = None) -> tuple[Params, Tensor]:
        """The parameters [B, T] of each step, and the balance loss.

        Where `forced` [B, T] holds and the target is known, the next step is fed the target.
        Elsewhere it is fed the detached mean.
        """
        decoder = self.decoder
        static = self.static(batch.static_real, batch.static_codes)[:, None]
        memory, balance = self.encoder(batch, static)
        k, v = (split_heads(t, decoder.heads) for t in decoder.key_value(memory).chunk(2, -1))
        known = decoder.features(batch.future_real, batch.future_codes) + decoder.position + static

        previous, steps = batch.last[:, None], []
        for t, known_t in enumerate(known.split(1, dim=1)):
            h = decoder(previous, known_t, k, v, batch.past_mask)
            steps.append(self.head(h, batch.scale[:, None]))
            previous = hurdle_mean(*steps[-1]).detach()
            if forced is not None:
                use = forced[:, t, None] & batch.target_mask[:, t, None]
                previous = torch.where(use, batch.target[:, t, None], previous)
        logits, mu, alpha = (torch.cat(column, dim=1) for column in zip(*steps, strict=True))
        return (logits, mu, alpha), balance
