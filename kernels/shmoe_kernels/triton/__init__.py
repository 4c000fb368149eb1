"""The GPU backend. It never syncs and uses no atomics: each output has one writer."""

from shmoe_kernels.triton.grouped import experts_backward, experts_forward
from shmoe_kernels.triton.hurdle import hurdle_nll
from shmoe_kernels.triton.moe import moe_backward, moe_forward

__all__ = ["experts_backward", "experts_forward", "hurdle_nll", "moe_backward", "moe_forward"]
