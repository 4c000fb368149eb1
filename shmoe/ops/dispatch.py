"""The way past the dispatcher, which costs more than a few tokens do, and imports torch's
compiler at its first call.

When nothing traces a call, an op's function is called directly, and in training under a plain
`autograd.Function` with the op's own `setup_context` and `backward`.
"""

from __future__ import annotations

import typing
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN = (Tensor, torch.nn.Parameter)
# For an op's signature. torch 2.6 infers a schema only from these spellings.
Flags = typing.List[bool]  # noqa: UP006
Tensors = typing.List[Tensor]  # noqa: UP006


def needs_gradient(tensors: Sequence[Tensor | None]) -> bool:
    if torch.is_grad_enabled():
        for t in tensors:  # a generator would take longer than the checks
            if t is not None and t.requires_grad:
                return True
    return False


def is_watched(tensors: Sequence[Any]) -> bool:
    """Whether something traces or profiles the call or stands in for its tensors, or the tensors'
    memory does not hold their values. The first is no None, and the others' device is its own."""
    if (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_torch_function_mode_enabled()
        or torch.autograd.profiler._is_profiler_enabled
    ):
        return True
    for t in tensors:
        if t is not None and (type(t) not in _PLAIN or t.is_neg() or t._is_zerotensor()):
            return True
    return bool(tensors[0].is_meta)


def may_skip_backward_op(gradients: Sequence[Any], saved: Sequence[Any]) -> bool:
    """With `create_graph` the op must run, to refuse the rest."""
    if torch.is_grad_enabled() or is_watched((*gradients, *saved)):
        return False
    # `is_grads_batched` hands in tensors that look plain, but have no memory.
    return all(map(torch._C._has_storage, [t for t in gradients if t is not None]))


def refuse_forward_mode(tensors: Sequence[Tensor | None]) -> None:
    """A custom op would drop a tangent silently, and the derivative would come out as 0."""
    if forward_ad._current_level >= 0 and any(
        t is not None and forward_ad.unpack_dual(t).tangent is not None for t in tensors
    ):
        raise NotImplementedError("shmoe's kernels have no forward-mode derivative; use backward()")


def refuse_second_derivative(*_: Any) -> NoReturn:
    raise NotImplementedError("shmoe's kernels have no second derivative (double backward)")


def as_function(
    name: str, forward: Callable[..., Any], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """The `apply` of an `autograd.Function`, whose `forward` takes the context."""
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(name, (torch.autograd.Function,), methods)
    # `function.apply` would first look for torch.func's transforms, as `is_watched` has.
    return super(torch.autograd.Function, function).apply


def with_autograd(
    name: str, forward: Callable[..., Any], save: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    def recorded(ctx: Any, *inputs: Any) -> Any:
        output = forward(*inputs)
        save(ctx, inputs, output)
        return output

    return as_function(name, recorded, backward)
