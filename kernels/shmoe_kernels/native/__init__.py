"""The CPU backend: a small C++ core (csrc/) called through ctypes. Its sums are float32."""

from shmoe_kernels.native.attention import attention_backward, attention_forward
from shmoe_kernels.native.experts import experts_backward, experts_forward
from shmoe_kernels.native.hurdle import hurdle_nll
from shmoe_kernels.native.moe import moe_backward, moe_forward
from shmoe_kernels.native.quantile import hurdle_counts
from shmoe_kernels.native.rollout import rollout

__all__ = [
    "attention_backward",
    "attention_forward",
    "experts_backward",
    "experts_forward",
    "hurdle_counts",
    "hurdle_nll",
    "moe_backward",
    "moe_forward",
    "rollout",
]
