"""The GPU backend. It never syncs and uses no atomics: each output has one writer."""

from shmoe_kernels.triton.hurdle import hurdle_nll
from shmoe_kernels.triton.moe import moe_backward, moe_forward

__all__ = ["hurdle_nll", "moe_backward", "moe_forward"]
