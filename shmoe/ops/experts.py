"""The experts alone, for callers who route."""

import torch
from torch import Tensor

from shmoe.ops import mixture
from shmoe.ops.backends import BackendName
from shmoe.ops.call_checks import lacking, result_type
from shmoe_kernels import formats
from shmoe_kernels._activation import Activation, ActivationName, named
from shmoe_kernels.call import Call, Choices
from shmoe_kernels.checks import FLOATS, check_tensor, check_types
from shmoe_kernels.formats import Matrices
from shmoe_kernels.interface import accumulator

INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def _choices(x: Tensor, index: Tensor, weights: Tensor) -> Choices:
    check_types(x=x, index=index, weights=weights)
    if index.dtype != torch.int64:
        check_tensor("index", index, index.shape, INTEGERS, x.device)
        index = index.long()
    if weights.dtype != (wide := accumulator(x)):
        check_tensor("weights", weights, weights.shape, FLOATS, x.device)
        weights = weights.to(wide)
    return Choices(weights, index)


def _with_bias(matrices: Matrices, name: str, bias: Tensor | None) -> Matrices:
    if bias is None:
        return matrices
    check_types(**{name: bias})
    return Matrices(matrices.data, matrices.format, matrices.scales, bias, matrices.transposed)


def grouped_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    gate_up_proj: Tensor | Matrices,
    down_proj: Tensor | Matrices,
    *,
    activation: ActivationName | Activation = "swiglu",
    gate_up_bias: Tensor | None = None,
    down_bias: Tensor | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), for any router.

    x: [N, d]. index, weights: [N, k]. down_proj: [E, d, h]. gate_up_proj: [E, 2h, d] for a gated
    activation, or [E, h, d]. Either may be a transposed view, which is read where it lies. Both
    may be quantised in one format, by `shmoe.quantize` or by torchao. The biases are
    [E, 2h or h] and [E, d].

    An index of -1 or E means no expert, whatever its weight. Any other outside the experts raises
    on the CPU, and makes y[n] NaN on a GPU. All floats get gradients. y has the type that
    `nn.Linear` would give.
    """
    for name, given in (("gate_up_proj", gate_up_proj), ("down_proj", down_proj)):
        if not isinstance(given, Matrices):
            check_types(**{name: given})
    if isinstance(found := formats.read(gate_up_proj, down_proj), str):
        raise lacking(found)
    w_in = _with_bias(found[0], "gate_up_bias", gate_up_bias)
    w_out = _with_bias(found[1], "down_bias", down_bias)
    choices = _choices(x, index, weights)
    call = Call(x, choices, w_in, w_out, named(activation), result_type(x, w_out))
    return mixture.run(call, backend).y
