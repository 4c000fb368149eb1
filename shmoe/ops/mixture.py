"""A `Call` of the experts with its gradients: as the op `shmoe::mix`, or past the dispatcher."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import call_checks, plain
from shmoe.ops.description import NAMES, Described
from shmoe.ops.dispatch import (
    Flags,
    Tensors,
    as_function,
    is_watched,
    may_skip_backward_op,
    needs_gradient,
    refuse_forward_mode,
    refuse_second_derivative,
)
from shmoe.ops.operation import Operation
from shmoe_kernels.call import FACTORS, TENSORS, Backward, Call, Keep, Needs, Results, Settings
from shmoe_kernels.interface import Backend, Kernel, result_kinds

# Recomputing a pre-activation takes d multiply-adds. From this d on, a trip to memory costs less.
KEEP_FROM = 256
INDEX, MASK, WITH_GRADIENTS = TENSORS.index("index"), TENSORS.index("mask"), len(Needs._fields)
SAVED = TENSORS.index("routing_bias")  # it and the mask may change before the backward pass
UNSAVED = (None,) * (len(TENSORS) - SAVED)


def _check_forward(tensors: Sequence[Any], kind: tuple[Settings, Keep]) -> None:
    call_checks.check_call(Call.unflatten(tensors, kind[0]))


def _prepare_forward(kernels: Backend, like: Sequence[Any], kind: tuple[Settings, Keep]) -> Kernel:
    call = Call.unflatten(like, kind[0])
    kernel, experts = kernels.prepare_forward(call, kind[1]), call.w_out.shape[0]
    if like[INDEX] is None or not call.x.is_cpu:  # on a GPU a look would be a sync: it gives NaN
        return kernel
    is_routed = call.gate is not None

    def after_a_look(tensors: Sequence[Any]) -> Sequence[Any]:
        if is_routed:
            call_checks.refuse_unusable_experts(tensors[INDEX], tensors[MASK], experts)
        else:
            call_checks.refuse_unknown_experts(tensors[INDEX], experts)
        return kernel(tensors)

    return after_a_look


def _check_backward(tensors: Sequence[Any], kind: tuple[Settings, Flags]) -> None:
    call_checks.check_backward(
        Call.unflatten(tensors, kind[0]), Backward.among(tensors), Needs(*kind[1])
    )


def _prepare_backward(
    kernels: Backend, like: Sequence[Any], kind: tuple[Settings, Flags]
) -> Kernel:
    return kernels.prepare_backward(Call.unflatten(like, kind[0]), Needs(*kind[1]))


_forward = Operation(NAMES, _check_forward, _prepare_forward, any_strides=FACTORS)
_backward = Operation(NAMES, _check_backward, _prepare_backward, any_strides=FACTORS)


def _spread(values: Sequence[Tensor], are_given: Sequence[bool]) -> list[Any]:
    """An op cannot give None, so this puts them back."""
    found = iter(values)
    return [next(found) if is_given else None for is_given in are_given]


def _results(given: Sequence[Tensor], call: Call, keep: Keep) -> Results:
    return Results(*_spread(given, [kind is not None for kind in result_kinds(call, keep)]))


@torch.library.custom_op("shmoe::mix", mutates_args=())
def mix(tensors: Tensors, description: str) -> Tensors:
    """Takes a flattened `Described`, and gives those of the `Results` that the pass has."""
    call, keep, backend, _ = Described.unflatten(tensors, description)
    flat, settings = call.flatten()
    return [t for t in _forward.run(flat, (settings, keep), backend) if t is not None]


@mix.register_fake
def _mix_fake(tensors: Tensors, description: str) -> Tensors:
    call, keep, _, _ = Described.unflatten(tensors, description)
    call_checks.check_call(call)
    kinds = filter(None, result_kinds(call, keep))
    return [call.x.new_empty(shape, dtype=dtype) for shape, dtype in kinds]


@mix.register_vmap
def _mix_each(batch: Any, dims: Any, tensors: Tensors, description: str) -> tuple[Tensors, Any]:
    """torch's own loop takes no list of tensors."""
    pairs = list(zip(tensors, dims[0], strict=True))
    calls = (
        mix([t if dim is None else t.select(dim, i) for t, dim in pairs], description)
        for i in range(batch.batch_size)
    )
    results = [torch.stack(each) for each in zip(*calls, strict=True)]
    return results, [0] * len(results)


def _opened(tensors: Tensors, description: str, needs: Flags) -> tuple[list[Any], Any, str]:
    """The arguments of `_backward`."""
    call, _, backend, back = Described.unflatten(tensors, description)
    if back is None:
        raise ValueError("the backward pass lacks dy")
    flat, settings = call.flatten()
    return [*flat, *back], (settings, tuple(needs)), backend


@torch.library.custom_op("shmoe::mix_backward", mutates_args=())
def mix_backward(tensors: Tensors, description: str, needs: Flags) -> Tensors:
    """The gradients that `needs` marks."""
    return [
        grad for grad in _backward.run(*_opened(tensors, description, needs)) if grad is not None
    ]


@mix_backward.register_fake
def _mix_backward_fake(tensors: Tensors, description: str, needs: Flags) -> Tensors:
    flat, kind, _ = _opened(tensors, description, needs)
    _check_backward(flat, kind)
    return [t.new_empty(t.shape) for t, needed in zip(flat, needs, strict=False) if needed]


def _save(
    ctx: Any, tensors: Sequence[Any], results: Sequence[Any], settings: Settings, backend: str
) -> None:
    ctx.call = settings, backend
    ctx.save_for_backward(*tensors[:SAVED], *results[1:])
    ctx.set_materialize_grads(False)


def _gradients(
    ctx: Any, dy: Tensor | None, dprobs: Tensor | None, needs: tuple[bool, ...]
) -> Sequence[Tensor | None]:
    """They and `needs` are in the order of `Needs`."""
    saved, (settings, backend) = ctx.saved_tensors, ctx.call
    if dy is None:
        dy = torch.zeros_like(saved[0], dtype=Call.unflatten(saved + UNSAVED, settings).dtype)
    tensors = saved[:SAVED] + UNSAVED + (dy, dprobs) + saved[SAVED:]
    if may_skip_backward_op((dy, dprobs), saved):
        return _backward.run(tensors, (settings, needs), backend)
    call, back = Call.unflatten(tensors, settings), Backward.among(tensors)
    described = Described(call, "nothing", backend, back)
    return _spread(mix_backward(*described.flatten(), list(needs)), needs)


def _save_op(ctx: Any, inputs: tuple[Tensors, str], output: Tensors) -> None:
    call, keep, backend, _ = Described.unflatten(*inputs)
    (tensors, settings), results = call.flatten(), _results(output, call, keep)
    _save(ctx, tensors, results, settings, backend)
    ctx.given = [name for name, t in zip(TENSORS, tensors, strict=True) if t is not None]
    ctx.needs = tuple(t is not None and t.requires_grad for t in tensors[:WITH_GRADIENTS])
    ctx.is_routed = call.gate is not None
    if results.kept is not None:
        ctx.mark_non_differentiable(results.kept)


def _backward_op(ctx: Any, grads: list[Tensor | None]) -> tuple[list[Tensor | None], None]:
    found = _gradients(ctx, grads[0], grads[1] if ctx.is_routed else None, ctx.needs)
    return list(map(dict(zip(Needs._fields, found, strict=True)).get, ctx.given)), None


mix.register_autograd(_backward_op, setup_context=_save_op)
mix_backward.register_autograd(refuse_second_derivative)


def _forward_directly(ctx: Any, arguments: Any, *_: Tensor | None) -> tuple[Any, ...]:
    """Autograd pays for each argument and result, so those without a gradient go as one tuple."""
    tensors, (settings, _keep), backend = arguments
    results = _forward.run(*arguments)
    _save(ctx, tensors, results, settings, backend)
    ctx.callbacks = []
    return results[0], results[1], results[2:]


def _backward_directly(ctx: Any, dy: Tensor | None, dprobs: Tensor | None, _: None) -> Any:
    grads = _gradients(ctx, dy, dprobs, ctx.needs_input_grad[1:])
    for callback in ctx.callbacks:
        callback()
    return None, *grads


_recorded = as_function("Mix", _forward_directly, _backward_directly)


def after_backward(node: Any, callback: Callable[[], None]) -> None:
    """Of any node of autograd. A hook would add a tenth to the host's time for a training step."""
    if hasattr(node, "callbacks"):
        node.callbacks.append(callback)
    else:
        node.register_hook(lambda *_: callback())


def kept_for_training(call: Call) -> Keep:
    """Most of the exact gate's backward pass is the unchosen experts, so it would gain little."""
    is_wide = call.x.dim() > 0 and call.x.shape[-1] >= KEEP_FROM
    is_exact = call.gate is not None and call.gate.kind == "ste"
    return "pre-activations" if is_wide and not is_exact else "slots"


def run(call: Call, backend: str, keep: Keep = "nothing") -> Results:
    """It may keep more than it is asked to."""
    tensors, settings = call.flatten()
    refuse_forward_mode(tensors)
    training = needs_gradient(tensors)
    if is_watched(tensors):
        if plain.is_wanted():
            return plain.forward(call)
        keep = kept_for_training(call) if training else "slots"  # the graph may yet be trained
        return _results(mix(*Described(call, keep, backend).flatten()), call, keep)
    if training:
        arguments = tensors, (settings, kept_for_training(call)), backend
        y, probs, others = _recorded(arguments, *tensors[:WITH_GRADIENTS])
        return Results(y, probs, *others)
    return Results(*_forward.run(tensors, (settings, keep), backend))
