"""The network's settings and inputs. Shapes: B series, L context, T horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.backends import BackendName
from shmoe.ops.call_checks import GATES
from shmoe_kernels._activation import NAMED, ActivationName
from shmoe_kernels.call import GateKind
from shmoe_kernels.checks import check_choice, check_size


@dataclass(frozen=True)
class SwitchHurdleConfig:
    """`*_reals` count a group's real inputs; `*_cardinalities` size its categorical ones."""

    input_size: int = 56
    horizon: int = 28
    past_reals: int = 1
    past_cardinalities: tuple[int, ...] = ()
    future_reals: int = 0
    future_cardinalities: tuple[int, ...] = ()
    static_reals: int = 0
    static_cardinalities: tuple[int, ...] = ()
    d_model: int = 32
    d_hidden: int = 64
    d_decoder: int = 128
    num_heads: int = 2
    num_layers: int = 2
    num_experts: int = 4
    self_attention: bool = True
    gate: GateKind = "ste"
    activation: ActivationName = "swiglu"
    backend: BackendName = "auto"

    def __post_init__(self) -> None:
        for name in ("input_size", "horizon", "d_model", "d_hidden", "d_decoder"):
            check_size(name, getattr(self, name))
        for name in ("num_heads", "num_layers", "num_experts"):
            check_size(name, getattr(self, name))
        if self.d_model % self.num_heads:
            raise ValueError(f"d_model={self.d_model} is no multiple of num_heads={self.num_heads}")
        check_choice("gate", self.gate, GATES)
        check_choice("activation", self.activation, NAMED)
        check_choice("backend", self.backend, backends.NAMES)


class Batch(NamedTuple):
    """B forecast windows. Every value is finite, also where a mask is False."""

    past_real: Tensor  # [B, L, past_reals]
    past_codes: Tensor  # [B, L, len(past_cardinalities)] int64
    past_mask: Tensor  # [B, L] bool: the sales are known
    future_real: Tensor  # [B, T, future_reals]
    future_codes: Tensor  # [B, T, len(future_cardinalities)] int64
    static_real: Tensor  # [B, static_reals]
    static_codes: Tensor  # [B, len(static_cardinalities)] int64
    last: Tensor  # [B]: the last observation
    scale: Tensor  # [B]: a positive level, from history only
    target: Tensor  # [B, T]; not read when forecasting
    target_mask: Tensor  # [B, T] bool: the target is known

    def to(self, device: torch.device | str, dtype: torch.dtype | None = None) -> Batch:
        """Moves every tensor, and casts the real ones."""
        return Batch(*(t.to(device, dtype if t.is_floating_point() else None) for t in self))
