"""The portable backend: sparse PyTorch for any device, float type and format of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels.call import Backward, Call, Keep, Needs
from shmoe_kernels.formats import Matrices
from shmoe_kernels.interface import Kernel
from shmoe_kernels.likelihood import Loss
from shmoe_kernels.torch import likelihood, moe, quantile, rollout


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


def prepare_backward(call: Call, needs: Needs) -> Kernel:
    _, settings = call.flatten()
    return _without_autocast(
        lambda tensors: moe.backward(
            Call.unflatten(tensors, settings), Backward.among(tensors), needs
        )
    )


def projected(x: Tensor, matrix: Matrices, bias: Tensor | None, dtype: torch.dtype) -> Tensor:
    weight = matrix.dequantize(0).to(dtype)
    return F.linear(x.to(dtype), weight, None if bias is None else bias.to(dtype))


def prepare_projection(x: Tensor, matrix: Matrices, dtype: torch.dtype) -> Kernel:
    format, transposed = matrix.format, matrix.transposed

    def run(tensors: Sequence[Any]) -> Sequence[Any]:
        x, data, scales, bias = tensors
        return [projected(x, Matrices(data, format, scales, transposed=transposed), bias, dtype)]

    return _without_autocast(run)


def prepare_nll(like: Sequence[Any], loss: Loss) -> Kernel:
    return _without_autocast(lambda tensors: likelihood.nll(tensors, loss))


def prepare_counts(normal: bool) -> Kernel:
    return _without_autocast(lambda tensors: [quantile.hurdle_counts(*tensors, normal=normal)])


def prepare_rollout(heads: int, hidden: int) -> Kernel:
    return _without_autocast(lambda tensors: rollout.rollout(tensors, heads))
