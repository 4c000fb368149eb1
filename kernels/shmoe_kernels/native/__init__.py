"""The CPU backend: a small C++ core (csrc/) called through ctypes. Its sums are float32."""

from shmoe_kernels.native.likelihood import prepare_nll
from shmoe_kernels.native.moe import prepare_backward, prepare_forward
from shmoe_kernels.native.projection import prepare_projection
from shmoe_kernels.native.quantile import prepare_counts
from shmoe_kernels.native.rollout import prepare_rollout

__all__ = [
    "prepare_backward",
    "prepare_counts",
    "prepare_forward",
    "prepare_nll",
    "prepare_projection",
    "prepare_rollout",
]
