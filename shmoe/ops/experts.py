"""The experts alone, for callers who route."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from shmoe.ops import mixture
from shmoe.ops.backends import BackendName
from shmoe.ops.call_checks import lacking, result_type
from shmoe_kernels import formats
from shmoe_kernels._activation import Activation, ActivationName, named
from shmoe_kernels.call import Call, Choices
from shmoe_kernels.checks import FLOATS, check_rank, check_tensor, check_types
from shmoe_kernels.formats import Adapter, Matrices
from shmoe_kernels.interface import accumulator

INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
Lora = tuple[Tensor, Tensor, float]  # a [E, r, inputs], b [E, outputs, r] and the scaling


def as_int64(name: str, index: Tensor, shape: Sequence[int], device: torch.device) -> Tensor:
    check_tensor(name, index, shape, INTEGERS, device)
    return index.long()


def _choices(x: Tensor, index: Tensor, weights: Tensor) -> Choices:
    check_types(x=x, index=index, weights=weights)
    if index.dtype != torch.int64:
        index = as_int64("index", index, index.shape, x.device)
    if weights.dtype != (wide := accumulator(x)):
        check_tensor("weights", weights, weights.shape, FLOATS, x.device)
        weights = weights.to(wide)
    return Choices(weights, index)


def _adapter(name: str, lora: Lora) -> Adapter:
    if not isinstance(lora, tuple | list) or len(lora) != 3:
        raise TypeError(f"{name} is a {type(lora).__name__}, but must be three: (a, b, scaling)")
    a, b, scaling = lora
    check_types(**{f"a of {name}": a, f"b of {name}": b})
    check_rank(f"b of {name}", b, ("E", "outputs", "r"))
    if isinstance(scaling, bool | Tensor) or not hasattr(scaling, "__float__"):
        raise TypeError(
            f"the scaling of {name} is a {type(scaling).__name__}, but must be a number"
        )
    if not math.isfinite(scaling):
        raise ValueError(f"the scaling of {name} is {scaling}, but must be finite")
    return Adapter(a, b.mT, float(scaling))


def completed(matrices: Matrices, name: str, bias: Tensor | None, lora: Lora | None) -> Matrices:
    """With a caller's arguments for the projection of that name."""
    if bias is None and lora is None:
        return matrices
    if bias is not None:
        check_types(**{f"{name}_bias": bias})
    adapter = None if lora is None else _adapter(f"{name}_lora", lora)
    m = matrices
    return Matrices(m.data, m.format, m.scales, bias, m.transposed, adapter)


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
    gate_up_lora: Lora | None = None,
    down_lora: Lora | None = None,
    backend: BackendName = "auto",
) -> Tensor:
    """y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), for any router.

    x: [N, d]. index, weights: [N, k]. down_proj: [E, d, h]. gate_up_proj: [E, 2h, d] for a gated
    activation, or [E, h, d]. Either may be a transposed view, which is read where it lies. Both
    may be quantised in one format, by `shmoe.quantize` or by torchao. The biases are
    [E, 2h or h] and [E, d]. With a LoRA (a, b, scaling), a projection gives
    x W' + scaling * (x a') b', for a [E, r, inputs] and b [E, outputs, r] of any strides.

    An index of -1 or E means no expert, whatever its weight. Any other outside the experts raises
    on the CPU, and makes y[n] NaN on a GPU. All floats get gradients. y has the type that
    `nn.Linear` would give.
    """
    for name, given in (("gate_up_proj", gate_up_proj), ("down_proj", down_proj)):
        if not isinstance(given, Matrices):
            check_types(**{name: given})
    if isinstance(found := formats.read(gate_up_proj, down_proj), str):
        raise lacking(found)
    w_in = completed(found[0], "gate_up", gate_up_bias, gate_up_lora)
    w_out = completed(found[1], "down", down_bias, down_lora)
    choices = _choices(x, index, weights)
    call = Call(x, choices, w_in, w_out, named(activation), result_type(x, w_out))
    return mixture.run(call, backend).y
