"""Large bfloat16 calls on a processor with AMX, which torch's matmul uses and the core does not.

The route is tested by forcing it. Nobody has timed it, so its two thresholds are estimates.
"""

from __future__ import annotations

import torch

from shmoe_kernels.call import Call
from shmoe_kernels.native import loader

LEAST_GROUP = 64  # slots an expert, on average; fewer are bound by reading the weights
LEAST_WIDTH = 256  # of d and h; narrower experts are bound by the passes between their matmuls


def is_usable() -> bool:
    return loader.may_use_amx() and torch.backends.mkldnn.is_available()


def suits(call: Call) -> bool:
    """Whether the portable backend runs it where AMX `is_usable`. Both passes agree."""
    experts, d, h = call.w_out.shape
    large = call.tokens * call.top_k >= LEAST_GROUP * experts and min(d, h) >= LEAST_WIDTH
    return large and call.dtype == torch.bfloat16 and not call.w_in.format.is_quantized
