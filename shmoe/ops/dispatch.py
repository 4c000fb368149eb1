"""The way past the dispatcher, which costs far more than a few tokens do.

When nothing traces a call, an op's function is called directly, and in training under a plain
`autograd.Function` with the op's own `setup_context` and `backward`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_PLAIN = (Tensor, torch.nn.Parameter)
_PLAIN_ARGUMENTS = frozenset((*_PLAIN, type(None), bool, int, str, list))


def needs_gradient(tensors: Sequence[Tensor]) -> bool:
    if torch.is_grad_enabled():
        for t in tensors:  # a generator would take longer than the checks
            if t.requires_grad:
                return True
    return False


def is_watched(tensors: Sequence[Tensor]) -> bool:
    """Whether something traces or profiles the call or stands in for its tensors, or the tensors'
    memory does not hold their values."""
    if (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.overrides.has_torch_function(tensors)
        or torch.autograd.profiler._is_profiler_enabled
    ):
        return True
    for t in tensors:
        if type(t) not in _PLAIN or t.is_meta or t.is_neg() or t._is_zerotensor():
            return True
    return False


def run_backward(
    op: Callable[..., Any],
    function: Callable[..., Any],
    *arguments: Any,
    saved_are_plain: bool = False,
) -> Any:
    """A backward op, or its `function`. With `create_graph` the op must run, to refuse the rest.

    The gradients are among the first two arguments. With `saved_are_plain`, `is_watched` has
    passed the others in the forward pass.
    """
    if torch.is_grad_enabled() or not _PLAIN_ARGUMENTS.issuperset(map(type, arguments)):
        return op(*arguments)
    tensors = [t for t in (arguments[:2] if saved_are_plain else arguments) if type(t) in _PLAIN]
    # `is_grads_batched` hands in tensors that look plain, but have no memory.
    direct = not is_watched(tensors) and all(map(torch._C._has_storage, tensors[:2]))
    return (function if direct else op)(*arguments)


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
