"""`F.linear` on one quantised matrix, with the gradients of x and the bias."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import plain
from shmoe.ops.call_checks import result_type
from shmoe.ops.dispatch import is_watched, needs_gradient, refuse_forward_mode
from shmoe.ops.operation import Operation
from shmoe_kernels.checks import FLOATS, check_tensor
from shmoe_kernels.formats import Format, Matrices, named
from shmoe_kernels.interface import Backend, Kernel
from shmoe_kernels.torch import projected

Settings = tuple[Format, bool, torch.dtype]  # with whether the matrix lies transposed, and y's type


def _matrix(tensors: Sequence[Any], settings: Settings) -> Matrices:
    return Matrices(tensors[1], settings[0], tensors[2], transposed=settings[1])


def _check(tensors: Sequence[Any], settings: Settings) -> None:
    (x, _, _, bias), matrix = tensors, _matrix(tensors, settings)
    matrix.check("weight", ("1", "outputs", "inputs"), x.device)
    count, outputs, inputs = matrix.shape
    if count != 1 or not matrix.format.is_quantized or settings[2] not in FLOATS[:3]:
        found = f"{count} {matrix.format.name} matrices to give {settings[2]}"
        raise TypeError(f"weight is {found}, but must be one quantised matrix, without float64")
    check_tensor("x", x, (*x.shape[:-1], inputs), FLOATS[:3], x.device)
    check_tensor("bias", bias, (outputs,), FLOATS[:3], x.device)


def _prepare(kernels: Backend, like: Sequence[Any], settings: Settings) -> Kernel:
    return kernels.prepare_projection(like[0], _matrix(like, settings), settings[2])


_operation = Operation(("x", "weight", "weight's scale", "bias"), _check, _prepare)


@torch.library.custom_op("shmoe::project", mutates_args=())
def project(
    x: Tensor,
    data: Tensor,
    scales: Tensor,
    bias: Tensor | None,
    format: str,
    transposed: bool,
    dtype: torch.dtype,
    backend: str,
) -> Tensor:
    return _operation.run((x, data, scales, bias), (named(format), transposed, dtype), backend)[0]


@project.register_fake
def _project_fake(*arguments: Any) -> Tensor:
    *tensors, format, transposed, dtype, _ = arguments
    _check(tensors, settings := (named(format), transposed, dtype))
    shape = *tensors[0].shape[:-1], _matrix(tensors, settings).shape[1]
    return tensors[0].new_empty(shape, dtype=dtype)


def in_plain_ops(*arguments: Any) -> Tensor:
    """Takes the op's arguments."""
    x, data, scales, bias, format, transposed, dtype, _ = arguments
    return projected(x, Matrices(data, named(format), scales, transposed=transposed), bias, dtype)


def _save(ctx: Any, inputs: Sequence[Any], output: Tensor) -> None:
    x, data, scales, _, ctx.format, ctx.transposed, _, ctx.backend = inputs
    ctx.dtype = x.dtype
    ctx.save_for_backward(data, scales)


def _backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
    dx = dbias = None
    if ctx.needs_input_grad[0]:
        format = ctx.format.removeprefix("dynamic ")  # a gradient is never rounded to int8
        dx = project(
            dy, *ctx.saved_tensors, None, format, not ctx.transposed, ctx.dtype, ctx.backend
        )
    if ctx.needs_input_grad[3]:
        dbias = dy.reshape(-1, dy.shape[-1]).sum(0, dtype=torch.float32)
    return dx, None, None, dbias, None, None, None, None


project.register_autograd(_backward, setup_context=_save)


def linear(x: Tensor, matrix: Matrices, bias: Tensor | None, backend: str = "auto") -> Tensor:
    tensors, dtype = (x, matrix.data, matrix.scales, bias), result_type(x, matrix)
    refuse_forward_mode(tensors)
    if is_watched(tensors) or needs_gradient(tensors):
        run: Any = in_plain_ops if plain.is_wanted() else project
        return run(*tensors, matrix.format.name, matrix.transposed, dtype, backend)
    return _operation.run(tensors, (matrix.format, matrix.transposed, dtype), backend)[0]
