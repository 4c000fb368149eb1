"""The hurdle likelihood on the C++ core."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.interface import Kernel
from shmoe_kernels.native.loader import core, floats, pointer, strided, struct

_Hurdle = struct(
    sizes="n threads", strided="logits mu alpha target scale mask", pointers="nll grads"
)


def _nll(with_grads: bool, tensors: Sequence[Any]) -> tuple[Tensor, Tensor]:
    logits, mu, alpha, target, mask, scale = tensors
    n = len(target)
    nll, grads = floats(n), floats(3 if with_grads else 0, n)
    inputs = map(strided, (logits, mu, alpha, target, scale, mask))
    outputs = pointer(nll), pointer(grads if with_grads else None)
    core().shmoe_hurdle_nll(byref(_Hurdle(n, torch.get_num_threads(), *inputs, *outputs)))
    return nll, grads


def prepare_nll(with_grads: bool) -> Kernel:
    return partial(_nll, with_grads)
