"""The encoder: pre-norm blocks of self-attention and SwitchMoE over the context."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from shmoe.nn.config import Batch, SwitchHurdleConfig
from shmoe.nn.features import Features
from shmoe.nn.layers import project
from shmoe.nn.moe import Routing, SwitchMoE
from shmoe.ops.attention import self_attention


class EncoderBlock(nn.Module):
    def __init__(self, config: SwitchHurdleConfig) -> None:
        super().__init__()
        self.config, d = config, config.d_model
        if config.self_attention:
            self.attention_norm = nn.LayerNorm(d)
            self.qkv = nn.Linear(d, 3 * d, bias=False)
            self.out = nn.Linear(d, d, bias=False)
        self.moe_norm = nn.LayerNorm(d)
        self.moe = SwitchMoE(
            d,
            config.d_hidden,
            config.num_experts,
            gate=config.gate,
            activation=config.activation,
            backend=config.backend,
        )

    def forward(
        self, x: Tensor, mask: Tensor, routed: bool = True
    ) -> tuple[Tensor, Routing | None]:
        config = self.config
        if config.self_attention:
            qkv = project(self.qkv, x, config.backend, norm=self.attention_norm)
            attended = self_attention(qkv, mask, config.num_heads, config.backend)
            x = project(self.out, attended, config.backend, residual=x)
        if not routed:
            return x + self.moe(self.moe_norm(x), mask), None
        y, routing = self.moe(self.moe_norm(x), mask, return_routing=True)
        return x + y, routing


class Encoder(nn.Module):
    def __init__(self, config: SwitchHurdleConfig) -> None:
        super().__init__()
        self.features = Features(
            config.past_reals, config.past_cardinalities, config.d_model, config.backend
        )
        self.position = nn.Parameter(torch.empty(config.input_size, config.d_model))
        self.blocks = nn.ModuleList(EncoderBlock(config) for _ in range(config.num_layers))
        self.norm = nn.LayerNorm(config.d_model)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.position, std=0.1)

    def forward(
        self, batch: Batch, static: Tensor, routed: bool = True
    ) -> tuple[Tensor, list[Routing]]:
        """The memory [B, L, d], and if `routed` each layer's routing."""
        x = self.features(batch.past_real, batch.past_codes) + self.position + static
        routings = []
        for block in self.blocks:
            x, routing = block(x, batch.past_mask, routed)
            if routing is not None:
                routings.append(routing)
        return self.norm(x), routings
