"""The portable backend: sparse PyTorch for any device, float type and format of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from shmoe_kernels.call import Backward, Call, Keep, Needs
from shmoe_kernels.interface import Kernel
from shmoe_kernels.torch import hurdle, moe, quantile, rollout


def _without_autocast(kernel: Kernel) -> Kernel:
    """The caller has settled the types."""

    def run(tensors: Sequence[Any]) -> Sequence[Any]:
        if not torch.amp.is_autocast_available(device := tensors[0].device.type):
            return kernel(tensors)
        with torch.autocast(device, enabled=False):
            return kernel(tensors)

    return run


def prepare_forward(call: Call, keep: Keep) -> Kernel:
    _, settings = call.flatten()
    return _without_autocast(lambda tensors: moe.forward(Call.unflatten(tensors, settings), keep))


def prepare_backward(call: Call, needs: Needs, *, whole_groups: bool = False) -> Kernel:
    """With `whole_groups` an expert's gradient is one matmul, so it is taken in y's type."""
    _, settings = call.flatten()
    return _without_autocast(
        lambda tensors: moe.backward(
            Call.unflatten(tensors, settings), Backward.among(tensors), needs, whole_groups
        )
    )


def prepare_nll(with_grads: bool) -> Kernel:
    return _without_autocast(lambda tensors: hurdle.hurdle_nll(*tensors, with_grads=with_grads))


def prepare_counts(normal: bool) -> Kernel:
    return _without_autocast(lambda tensors: [quantile.hurdle_counts(*tensors, normal=normal)])


def prepare_rollout(heads: int, hidden: int) -> Kernel:
    return _without_autocast(lambda tensors: rollout.rollout(tensors, heads))
