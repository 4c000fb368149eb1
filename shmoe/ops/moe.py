"""`shmoe::moe` and its backward op: `mixture` at k = 1, under the names that exported programs and
callers of format version 1 use."""

from typing import Any

import torch
from torch import Tensor

from shmoe.ops.expert_arguments import MAX_SLOTS
from shmoe.ops.mixture import Layer, mixture, mixture_backward, run_mixture

MAX_TOKENS = MAX_SLOTS
_LAYER = "Tensor x, Tensor router, Tensor w_in, Tensor w_out"


def _forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    backend: str,
) -> tuple[Tensor, ...]:
    return mixture(x, router, w_in, w_out, mask, scaled, 1, False, w_out.dtype, False, backend)[:5]


def _backward(*arguments: Any) -> list[Tensor]:
    *tensors, scaled, needs, backend = arguments
    return mixture_backward(*tensors, None, scaled, 1, False, needs, backend)


torch.library.define(
    "shmoe::moe",
    f"({_LAYER}, Tensor? mask, bool scaled, str backend)"
    " -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)
torch.library.define(
    "shmoe::moe_backward",
    f"(Tensor dy, Tensor? dprobs, {_LAYER}, Tensor probs, Tensor expert, Tensor counts,"
    " Tensor order, bool scaled, bool[] needs, str backend) -> Tensor[]",
)
torch.library.impl("shmoe::moe", "CompositeImplicitAutograd", _forward)
torch.library.impl("shmoe::moe_backward", "CompositeImplicitAutograd", _backward)
moe, moe_backward = torch.ops.shmoe.moe.default, torch.ops.shmoe.moe_backward.default


def run_moe(
    tensors: Layer, mask: Tensor | None, scaled: bool, backend: str
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """y, then the fields of `Routed`."""
    y, routed = run_mixture(tensors, mask, scaled, 1, False, tensors[3].dtype, backend)
    return y, *routed
