"""The portable backend: sparse PyTorch for any device and float type."""

from shmoe_kernels.torch.experts import experts_backward, experts_forward
from shmoe_kernels.torch.hurdle import hurdle_nll
from shmoe_kernels.torch.moe import moe_backward, moe_forward
from shmoe_kernels.torch.quantile import hurdle_counts
from shmoe_kernels.torch.rollout import rollout

__all__ = [
    "experts_backward",
    "experts_forward",
    "hurdle_counts",
    "hurdle_nll",
    "moe_backward",
    "moe_forward",
    "rollout",
]
