"""The GPU backend. It never syncs and uses no atomics: each output has one writer."""

import triton
from torch.torch_version import TorchVersion

if TorchVersion(triton.__version__) < "3.6":
    raise ImportError(f"the kernels need Triton 3.6 or later, and this is {triton.__version__}")

from shmoe_kernels.triton.grouped import experts_backward, experts_forward
from shmoe_kernels.triton.hurdle import hurdle_nll
from shmoe_kernels.triton.moe import moe_backward, moe_forward
from shmoe_kernels.triton.quantile import hurdle_counts
from shmoe_kernels.triton.rollout import rollout

__all__ = [
    "experts_backward",
    "experts_forward",
    "hurdle_counts",
    "hurdle_nll",
    "moe_backward",
    "moe_forward",
    "rollout",
]
