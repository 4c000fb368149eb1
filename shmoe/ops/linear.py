"""A small linear layer, with what comes just before and after it, as one native call.

It serves eager training on the CPU, where torch's matmul runs at a fraction of the peak on such
shapes. Anything that traces a call sees torch's own ops, so this needs no custom op.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd import forward_ad

from shmoe.ops import backends
from shmoe.ops.dispatch import as_function, is_watched, refuse_second_derivative
from shmoe.ops.operation import readable
from shmoe_kernels.native import linear as kernel
from shmoe_kernels.native.linear import Parameters

NAMES = ("x", *Parameters._fields)
MOST_WEIGHTS = 2**16  # beyond them they leave the cache, and torch's blocked matmul suits


def _forward(
    ctx: Any, residual: Tensor | None, rectifies: bool, x: Tensor, *parameters: Any
) -> Tensor:
    ctx.rectifies = rectifies
    ctx.save_for_backward(x, *parameters)
    residual, x, *packed = readable(("residual", *NAMES), (residual, x, *parameters))
    return kernel.forward(x, Parameters._make(packed), rectifies, residual)


def _backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():
        refuse_second_derivative()
    dy, x, *parameters = readable(("dy", *NAMES), (dy, *ctx.saved_tensors))
    needs_residual, _, needs_x = ctx.needs_input_grad[:3]
    grads = kernel.backward(dy, x, Parameters._make(parameters), ctx.rectifies, needs_x)
    return dy if needs_residual else None, None, *grads


_recorded = as_function("Linear", _forward, _backward)


def _suits(x: Tensor, parameters: Parameters, residual: Tensor | None, backend: str) -> bool:
    if not torch.is_grad_enabled() or not backends.is_native(backend, x.device, x.dtype):
        return False
    tensors = x, *parameters, residual
    if is_watched(tensors) or torch._C._is_any_autocast_enabled() or forward_ad._current_level >= 0:
        return False
    outputs, inputs = parameters.weight.shape
    rows = x.shape[:-1]
    shapes = (*rows, inputs), (outputs, inputs), (outputs,), (inputs,), (inputs,), (*rows, outputs)
    return 0 < outputs * inputs <= MOST_WEIGHTS and all(
        t is None or (t.shape == shape and t.dtype == torch.float32 and t.is_cpu)
        for t, shape in zip(tensors, shapes, strict=True)
    )


def linear(
    x: Tensor,
    parameters: Parameters,
    backend: str,
    rectifies: bool = False,
    residual: Tensor | None = None,
) -> Tensor:
    """residual + bias + f(x) weight', where f is a LayerNorm with the default eps, or a ReLU."""
    if _suits(x, parameters, residual, backend):
        return _recorded(residual, rectifies, x, *parameters)
    weight, bias, gain, shift = parameters
    if gain is not None:
        x = F.layer_norm(x, gain.shape, gain, shift)
    y = F.linear(x.relu() if rectifies else x, weight, bias)
    return y if residual is None else residual + y
