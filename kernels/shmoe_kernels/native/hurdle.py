"""The hurdle likelihood on the C++ core."""

from __future__ import annotations

from ctypes import byref

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, pointer, struct

_Hurdle = struct(sizes="n threads", pointers="logits mu alpha target scale mask nll grads")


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
    tensors = (logits, mu, alpha, target, scale, mask, nll, grads if with_grads else None)
    core().shmoe_hurdle_nll(byref(_Hurdle(n, torch.get_num_threads(), *map(pointer, tensors))))
    return nll, grads
