"""The inverse CDF on the C++ core."""

from __future__ import annotations

from ctypes import byref

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, pointer, struct

_Quantiles = struct(sizes="rows n normal threads", pointers="logits mu alpha draws counts")


def hurdle_counts(logits: Tensor, mu: Tensor, alpha: Tensor, draws: Tensor, normal: bool) -> Tensor:
    counts = floats(*draws.shape)
    tensors = map(pointer, (logits, mu, alpha, draws, counts))
    arguments = _Quantiles(*draws.shape, normal, torch.get_num_threads(), *tensors)
    core().shmoe_hurdle_counts(byref(arguments))
    return counts
