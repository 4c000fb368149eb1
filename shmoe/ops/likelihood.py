"""The count likelihood with its derivatives: as the op `shmoe::nll`, or past the dispatcher.

The kernel gives the gradients with the loss, so a backward pass only scales them. Derivatives of
any other kind are autograd's, of the portable formulas in float64.
"""

from collections.abc import Sequence
from typing import Any, NoReturn, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from shmoe.ops import backends
from shmoe.ops.dispatch import Flags, Tensors, as_function, is_watched
from shmoe.ops.elementwise import broadcast_shape
from shmoe.ops.operation import Operation
from shmoe_kernels.checks import check_choice, check_tensor
from shmoe_kernels.interface import accumulator, in_float64
from shmoe_kernels.likelihood import (
    PARAMETERS,
    ZEROS,
    Inputs,
    Loss,
    Zeros,
    result_shapes,
    whole_shape,
)
from shmoe_kernels.torch import likelihood as portable

NO_GRADIENTS = (False,) * PARAMETERS


class NotACountError(ValueError):
    value: float


def _bad_targets(inputs: Inputs, zeros: Zeros) -> Tensor:
    bad = ~portable.is_valid_target(inputs.target, zeros)
    return bad if inputs.mask is None else bad & inputs.mask


def _what_a_target_is(zeros: Zeros) -> str:
    kind = "whole" if zeros == "hurdle" else "finite"
    return f"must be a {kind} number from 0 up; mask the elements that are unknown"


def _refuse_bad_targets(inputs: Inputs, zeros: Zeros) -> None:
    if (bad := _bad_targets(inputs, zeros)).any():
        shape = whole_shape(inputs)
        index = int(bad.expand(shape).flatten().nonzero()[0])
        value = inputs.target.expand(shape).flatten()[index].item()
        error = NotACountError(
            f"target holds {value:g} at flat index {index}, but {_what_a_target_is(zeros)}"
        )
        error.value = value
        raise error


def _refuse_targets_gradient() -> NoReturn:
    raise NotImplementedError("the likelihood has no gradient in target; detach it")


def _check(tensors: Sequence[Any], loss: Loss) -> None:
    inputs = Inputs(*tensors)
    check_choice("zeros", loss.zeros, ZEROS)
    named = {name: t for name, t in zip(Inputs._fields, inputs, strict=True) if t is not None}
    for name, tensor in named.items():
        dtype = torch.bool if name == "mask" else accumulator(inputs.mu)
        check_tensor(name, tensor, tensor.shape, (dtype,), inputs.mu.device)
    broadcast_shape(named)
    if (inputs.logits is None) != (loss.zeros == "plain"):
        raise ValueError(f"zeros is {loss.zeros!r}, and all but plain ones take logits")
    if inputs.scale is not None and loss.zeros != "hurdle":
        raise ValueError(f"zeros is {loss.zeros!r}, but only a hurdle takes a scale")
    if len(loss.needs) != PARAMETERS or any(
        t is None and needed for t, needed in zip(inputs, loss.needs, strict=False)
    ):
        raise ValueError(
            f"needs is {list(loss.needs)}, but must have a flag for each parameter that is given"
        )


_nll_of = Operation(
    Inputs._fields,
    _check,
    lambda kernels, like, loss: kernels.prepare_nll(like, loss),
    any_strides=Inputs._fields,
)


def _on_kernel(inputs: Inputs, loss: Loss, backend: str) -> list[Tensor]:
    """The loss, and the gradients that it needs."""
    nll, *grads = _nll_of.run(inputs, loss, backend)
    # On a GPU this look would be a sync, so NaN stays.
    if nll.is_cpu and (nll if loss.is_summed else nll.sum()).isnan():
        _refuse_bad_targets(inputs, loss.zeros)
    return [nll, *(grad for grad in grads if grad is not None)]


def _opened(arguments: Sequence[Any]) -> tuple[Inputs, Loss, str]:
    """From the op's."""
    *tensors, zeros, is_summed, needs, backend = arguments
    return Inputs(*tensors), Loss(zeros, is_summed, tuple(needs)), backend


@torch.library.custom_op("shmoe::nll", mutates_args=())
def nll_op(
    mu: Tensor,
    alpha: Tensor,
    logits: Tensor | None,
    scale: Tensor | None,
    target: Tensor,
    mask: Tensor | None,
    weight: Tensor | None,
    zeros: str,
    is_summed: bool,
    needs: Flags,
    backend: str,
) -> Tensors:
    """`Inputs` and a `Loss` give the loss, and the gradients that `needs` marks."""
    inputs = Inputs(mu, alpha, logits, scale, target, mask, weight)
    results = _on_kernel(inputs, Loss(cast(Zeros, zeros), is_summed, tuple(needs)), backend)
    return [t.contiguous() for t in results]


@nll_op.register_fake
def _nll_fake(*arguments: Any) -> Tensors:
    inputs, loss, _ = _opened(arguments)
    _check(inputs, loss)
    return [
        inputs.mu.new_empty(shape) for shape in result_shapes(inputs, loss) if shape is not None
    ]


def _through_the_op(inputs: Inputs, loss: Loss, backend: str) -> list[Tensor]:
    return nll_op(*inputs, loss.zeros, loss.is_summed, list(loss.needs), backend)


def in_plain_ops(*arguments: Any) -> list[Tensor]:
    """The op, for runtimes that lack shmoe."""
    inputs, loss, _ = _opened(arguments)
    return [t for t in portable.nll(inputs, loss) if t is not None]


def _differentiable(inputs: Inputs, loss: Loss) -> Tensor:
    """In float64, since autograd's terms cancel where the kernel's own do not."""
    wide = Inputs(*(None if t is None else in_float64(t) for t in inputs._replace(mask=None)))
    if inputs.mask is not None:
        wide = wide._replace(mask=inputs.mask.to(wide.mu.device))
    nll = portable.nll(wide, loss._replace(needs=NO_GRADIENTS))[0]
    return nll.to(inputs.mu.dtype).to(inputs.mu.device)


def _by_autograd(inputs: Inputs, loss: Loss, dnll: Tensor) -> Sequence[Tensor]:
    """The gradients that it needs, with their own graph."""
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():  # on views, as one parameter may have been made from another
        inputs = Inputs(*(None if t is None else t.view_as(t) for t in inputs))
        leaves = [t for t, needed in zip(inputs, loss.needs, strict=False) if needed]
        nll = _differentiable(inputs, loss)
    return torch.autograd.grad(nll, leaves, dnll, create_graph=is_recorded)


def _is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def _save(ctx: Any, inputs: Inputs, loss: Loss, backend: str, grads: Sequence[Tensor]) -> None:
    ctx.call = loss, backend
    ctx.save_for_backward(*inputs, *grads)
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, dnll: Tensor | None, wanted: Sequence[bool]) -> list[Any]:
    """Of the parameters. `wanted` is in the order of `Inputs`."""
    if wanted[PARAMETERS]:
        _refuse_targets_gradient()
    if dnll is None:
        return [None] * PARAMETERS
    saved, (kept, backend) = ctx.saved_tensors, ctx.call
    inputs, grads = Inputs(*saved[: len(Inputs._fields)]), saved[len(Inputs._fields) :]
    loss = kept._replace(needs=tuple(wanted[:PARAMETERS]))

    # `is_grads_batched` hands in a tensor that looks plain, but has no memory.
    if torch.is_grad_enabled() or _is_transformed() or not torch._C._has_storage(dnll):
        grads = _by_autograd(inputs, loss, dnll)
    elif loss.needs != kept.needs:
        weighted = inputs._replace(weight=dnll if inputs.weight is None else dnll * inputs.weight)
        compute = _through_the_op if is_watched([dnll, *saved]) else _on_kernel
        grads = compute(weighted, loss._replace(is_summed=True), backend)[1:]
    elif type(grads[0]) is Tensor and not torch._C._autograd._get_current_graph_task_keep_graph():
        # Nothing will read them again. A trace's stand-ins must not change, and need not.
        if dnll.dim():
            torch._foreach_mul_(grads, [dnll] * len(grads))
        elif not (dnll.is_cpu and dnll.item() == 1):
            torch._foreach_mul_(grads, dnll)
    else:
        grads = [grad * dnll for grad in grads]
    found = iter(grads)
    return [next(found) if needed else None for needed in loss.needs]


def _save_op(ctx: Any, inputs: Sequence[Any], output: Tensors) -> None:
    _save(ctx, *_opened(inputs), output[1:])
    ctx.mark_non_differentiable(*output[1:])


def _backward_op(ctx: Any, douts: list[Tensor | None]) -> tuple[Any, ...]:
    wanted = ctx.needs_input_grad
    return *_gradients(ctx, douts[0], wanted), *[None] * (len(wanted) - PARAMETERS)


nll_op.register_autograd(_backward_op, setup_context=_save_op)


def _forward_directly(ctx: Any, arguments: tuple[Inputs, Loss, str], *_: Tensor | None) -> Tensor:
    nll, *grads = _on_kernel(*arguments)
    _save(ctx, *arguments, grads)
    return nll


def _backward_directly(ctx: Any, dnll: Tensor | None) -> tuple[Any, ...]:
    return None, *_gradients(ctx, dnll, ctx.needs_input_grad[1:]), None


_recorded = as_function("NLL", _forward_directly, _backward_directly)


def _transformed(inputs: Inputs, loss: Loss) -> Tensor:
    _check(inputs, loss)
    has_tangent = forward_ad.unpack_dual(inputs.target).tangent is not None
    if has_tangent or (inputs.target.requires_grad and torch.is_grad_enabled()):
        _refuse_targets_gradient()
    may_look = inputs.mu.is_cpu and not torch.compiler.is_compiling()
    if may_look and torch._is_any_true(_bad_targets(inputs, loss.zeros)):  # which vmap allows
        raise ValueError(f"every target {_what_a_target_is(loss.zeros)}")
    return _differentiable(inputs, loss)


def run(inputs: Inputs, zeros: Zeros, is_summed: bool, shape: torch.Size, backend: str) -> Tensor:
    """The loss of inputs that broadcast to `shape`. Their weight gets no gradient."""
    loss = Loss(zeros, is_summed, NO_GRADIENTS)
    if _is_transformed() or forward_ad._current_level >= 0:
        check_choice("backend", backend, backends.NAMES)
        return _transformed(inputs, loss)
    learners = [
        i for i in range(PARAMETERS + 1) if inputs[i] is not None and inputs[i].requires_grad
    ]
    if not (torch.is_grad_enabled() and learners):
        return (_through_the_op if is_watched(inputs) else _on_kernel)(inputs, loss, backend)[0]

    # A broadcast parameter's gradient is a sum, whose terms each need their own factor first. So it
    # takes a second pass, or for the hurdle, whose pass is the costliest, memory.
    broadcast = [] if is_summed else [i for i in learners if inputs[i].shape != shape]
    if broadcast and zeros == "hurdle":
        inputs = Inputs(*(t.expand(shape) if i in broadcast else t for i, t in enumerate(inputs)))
    if not broadcast or zeros == "hurdle":
        loss = Loss(zeros, is_summed, tuple(i in learners for i in range(PARAMETERS)))
    if not torch.compiler.is_compiling():  # autograd cannot save an inference's tensors
        inputs = Inputs(*[t.clone() if t is not None and t.is_inference() else t for t in inputs])
    if is_watched(inputs):
        return _through_the_op(inputs, loss, backend)[0]
    return _recorded((inputs, loss, backend), *inputs[: PARAMETERS + 1])
