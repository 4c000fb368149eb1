"""The inverse CDF on the C++ core."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.interface import Kernel
from shmoe_kernels.native.loader import core, floats, pointer, struct

_Quantiles = struct(sizes="rows n normal threads", pointers="logits mu alpha draws counts")


def _counts(normal: bool, tensors: Sequence[Any]) -> list[Tensor]:
    counts = floats(*tensors[-1].shape)
    pointers = map(pointer, (*tensors, counts))
    arguments = _Quantiles(*counts.shape, normal, torch.get_num_threads(), *pointers)
    core().shmoe_hurdle_counts(byref(arguments))
    return [counts]


def prepare_counts(normal: bool) -> Kernel:
    return partial(_counts, normal)
