"""The hurdle likelihood on the C++ core."""

from __future__ import annotations

from ctypes import byref

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, pointer, strided, struct

_Hurdle = struct(
    sizes="n threads", strided="logits mu alpha target scale mask", pointers="nll grads"
)


def hurdle_nll(
    logits: Tensor,
    mu: Tensor,
    alpha: Tensor,
    target: Tensor,
    mask: Tensor | None,
    scale: Tensor | None,
    with_grads: bool,
) -> tuple[Tensor, Tensor]:
    n = len(target)
    nll, grads = floats(n), floats(3 if with_grads else 0, n)
    inputs = map(strided, (logits, mu, alpha, target, scale, mask))
    outputs = pointer(nll), pointer(grads if with_grads else None)
    core().shmoe_hurdle_nll(byref(_Hurdle(n, torch.get_num_threads(), *inputs, *outputs)))
    return nll, grads
