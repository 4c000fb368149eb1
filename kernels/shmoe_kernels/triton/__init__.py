"""The GPU backend. It never syncs and uses no atomics: each output has one writer."""

import triton
from torch.torch_version import TorchVersion

if TorchVersion(triton.__version__) < "3.6":
    raise ImportError(f"the kernels need Triton 3.6 or later, and this is {triton.__version__}")

from shmoe_kernels.triton.likelihood import prepare_nll
from shmoe_kernels.triton.moe import prepare_backward, prepare_forward
from shmoe_kernels.triton.projection import prepare_projection
from shmoe_kernels.triton.quantile import prepare_counts
from shmoe_kernels.triton.rollout import prepare_rollout

__all__ = [
    "prepare_backward",
    "prepare_counts",
    "prepare_forward",
    "prepare_nll",
    "prepare_projection",
    "prepare_rollout",
]
