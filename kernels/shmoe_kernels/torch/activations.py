"""The hidden units' formulas and their gradients, on the last axis of the pre-activations."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe_kernels._activation import Activation, Function

aten = torch.ops.aten

# Each function, and its argument's gradient from its value's and the argument.
CURVES: dict[Function, tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]] = {
    "silu": (F.silu, aten.silu_backward),
    "gelu": (F.gelu, aten.gelu_backward),
    "gelu_tanh": (
        partial(F.gelu, approximate="tanh"),
        partial(aten.gelu_backward, approximate="tanh"),
    ),
    "relu2": (lambda g: g.relu().square(), lambda grad, g: 2 * grad * g.relu()),
}


def _split(pre: Tensor, a: Activation) -> tuple[Tensor, ...]:
    if not a.gated:
        return pre, pre
    return (pre[..., ::2], pre[..., 1::2]) if a.interleaved else pre.chunk(2, -1)


def _curve(gate: Tensor, a: Activation) -> Tensor:
    if a.alpha != 1:
        return gate * torch.sigmoid(a.alpha * gate)
    return CURVES[a.function][0](gate)


def _limited_curve(gate: Tensor, a: Activation) -> Tensor:
    if a.limit is None:
        return _curve(gate, a)
    if a.limit_after:
        return _curve(gate, a).clamp(max=a.limit)
    return _curve(gate.clamp(max=a.limit), a)


def _factor(up: Tensor, a: Activation) -> Tensor:
    if a.limit is not None:
        up = up.clamp(-a.limit, a.limit)
    return up + a.offset if a.offset else up


def apply(pre: Tensor, a: Activation) -> Tensor:
    gate, up = _split(pre, a)
    return _limited_curve(gate, a) * _factor(up, a) if a.gated else _limited_curve(gate, a)


def backward(dact: Tensor, pre: Tensor, a: Activation) -> Tensor:
    gate, up = _split(pre, a)
    # The slope of g sigmoid(alpha g) is SiLU's at alpha g.
    argument = gate if a.alpha == 1 else a.alpha * gate
    dgate = CURVES[a.function][1](dact * _factor(up, a) if a.gated else dact, argument)
    if a.limit is not None:
        dgate.masked_fill_((_curve(gate, a) if a.limit_after else gate) > a.limit, 0)
    if not a.gated:
        return dgate
    dup = dact * _limited_curve(gate, a)
    if a.limit is not None:
        dup.masked_fill_(up.abs() > a.limit, 0)
    return (
        torch.stack([dgate, dup], -1).flatten(-2) if a.interleaved else torch.cat([dgate, dup], -1)
    )
