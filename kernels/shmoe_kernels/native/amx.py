"""Large bfloat16 calls on a processor with AMX, which torch's matmul uses and the core does not.

The route is tested by forcing it. Nobody has timed it, so its two thresholds are estimates.
"""

from __future__ import annotations

import torch
from torch import Tensor

from shmoe_kernels.native import loader

LEAST_GROUP = 64  # slots an expert, on average; fewer are bound by reading the weights
LEAST_WIDTH = 256  # of d and h; narrower experts are bound by the passes between their matmuls


def is_usable() -> bool:
    return loader.may_use_amx() and torch.backends.mkldnn.is_available()


def takes(slots: int, w_out: Tensor, dtype: torch.dtype) -> bool:
    """Whether the portable backend runs such a call. Its forward and backward passes agree."""
    experts, d, h = w_out.shape
    large = slots >= LEAST_GROUP * experts and min(d, h) >= LEAST_WIDTH
    return large and dtype == torch.bfloat16 and is_usable()


def settled_types() -> torch.autocast:
    """Autocast would round the router's matmul too."""
    return torch.autocast("cpu", enabled=False)
