"""y = residual + bias + f(x) weight' on the C++ core, for contiguous float32 tensors.

f is a LayerNorm if there are a gain and a shift, or a ReLU if it `rectifies`. x: [..., inputs].
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, packer, pointer

_pack = packer(sizes="n inputs outputs rectifies threads", pointers="x weight bias gain shift")


class Parameters(NamedTuple):
    weight: Tensor
    bias: Tensor | None
    gain: Tensor | None
    shift: Tensor | None


def _prepare(x: Tensor, parameters: Parameters, rectifies: bool) -> tuple[bytes, Tensor]:
    outputs, inputs = parameters.weight.shape
    sizes = x.numel() // inputs, inputs, outputs, rectifies, torch.get_num_threads()
    arguments = _pack(*sizes, *(pointer(t) or 0 for t in (x, *parameters)))
    return arguments, floats(core().shmoe_linear_scratch(arguments))


def forward(x: Tensor, parameters: Parameters, rectifies: bool, residual: Tensor | None) -> Tensor:
    arguments, scratch = _prepare(x, parameters, rectifies)
    y = floats(*x.shape[:-1], parameters.weight.shape[0])
    core().shmoe_linear_forward(arguments, pointer(residual), y.data_ptr(), scratch.data_ptr())
    return y


def backward(
    dy: Tensor, x: Tensor, parameters: Parameters, rectifies: bool, needs_x: bool
) -> tuple[Tensor | None, ...]:
    """The gradients of x and of each parameter."""
    arguments, scratch = _prepare(x, parameters, rectifies)
    outputs, inputs = parameters.weight.shape
    dx = floats(*x.shape) if needs_x or parameters.gain is not None else None
    sums = floats(outputs * (inputs + 1) + 2 * inputs)
    core().shmoe_linear_backward(arguments, *map(pointer, (dy, dx, sums, scratch)))
    dweight, *others = sums.split_with_sizes((outputs * inputs, outputs, inputs, inputs))
    pairs = zip(others, parameters[1:], strict=True)
    return dx, dweight.view(outputs, inputs), *(None if p is None else grad for grad, p in pairs)
