"""When an op's function may be called without the dispatcher, which costs more than a lone token."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

_PLAIN = (Tensor, torch.nn.Parameter)


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


def is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether something traces the call or stands in for its tensors, or the tensors' memory does
    not hold their values."""
    if (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.overrides.has_torch_function(tensors)
    ):
        return True
    for t in tensors:
        if type(t) not in _PLAIN or t.is_meta or t.is_neg() or t._is_zerotensor():
            return True
    return False
