"""The Top-1 layer as custom ops. `shmoe_kernels.Backend` gives the formulas and shapes."""

from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import (
    FLOATS,
    check_choice,
    check_rank,
    check_tensor,
    contiguous,
    refuse_forward_mode,
    refuse_second_derivative,
)
from shmoe_kernels import Needs, Routed
from shmoe_kernels.interface import accumulator

MAX_TOKENS = 2**30  # token indices are int32, with room to round up to whole tiles


def _check_layer(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, backend: str) -> None:
    check_choice("backend", backend, backends.NAMES)
    check_rank("x", x, "Nd")
    check_rank("w_out", w_out, "Edh")
    (experts, d, h), device = w_out.shape, x.device
    if 0 in (experts, d, h):
        raise ValueError(f"w_out has shape {[experts, d, h]}, but E, d and h must be at least 1")
    floats = FLOATS[3:] if w_out.dtype == torch.float64 else FLOATS[:3]
    rows = h if w_in.dim() == 3 and w_in.shape[1] == h else 2 * h
    check_tensor("w_out", w_out, w_out.shape, FLOATS, device)
    check_tensor("w_in", w_in, (experts, rows, d), (w_out.dtype,), device)
    check_tensor("router", router, (experts, d), floats, device)
    check_tensor("x", x, (x.shape[0], d), floats, device)


def _forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """y, then the fields of `Routed`. Gradients flow through y and probs."""
    _check_layer(x, router, w_in, w_out, backend)
    check_tensor("mask", mask, x.shape[:1], (torch.bool,), x.device)
    if x.shape[0] > MAX_TOKENS:
        raise ValueError(f"x has {x.shape[0]:,} tokens, but one call takes at most {MAX_TOKENS:,}")
    x, router, w_in, w_out = (t.contiguous() for t in (x, router, w_in, w_out))
    y, routed = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.moe_forward(x, router, w_in, w_out, contiguous(mask), scaled),
    )
    return y, *routed


moe = torch.library.custom_op("shmoe::moe", _forward, mutates_args=())


def run_moe(
    tensors: tuple[Tensor, Tensor, Tensor, Tensor], mask: Tensor | None, scaled: bool, backend: str
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """`moe`. When nothing records or traces the call it skips the dispatcher, which costs more
    than a lone token does."""
    watched = (
        torch.compiler.is_compiling()
        or torch.is_grad_enabled()
        or torch.jit.is_tracing()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or torch.overrides.has_torch_function(tensors)
        or any(type(t) not in (Tensor, torch.nn.Parameter) or t.is_meta for t in tensors)
    )
    refuse_forward_mode(*tensors)
    return (moe if watched else _forward)(*tensors, mask, scaled, backend)


@moe.register_fake
def _moe_fake(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    backend: str,
) -> tuple[Tensor, ...]:
    _check_layer(x, router, w_in, w_out, backend)
    check_tensor("mask", mask, x.shape[:1], (torch.bool,), x.device)
    n, experts = x.shape[0], router.shape[0]
    return (
        w_in.new_empty(x.shape),
        x.new_empty(n, experts, dtype=accumulator(x)),
        x.new_empty(n, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n, dtype=torch.int32),
    )


def _check_backward(dy: Tensor, dprobs: Tensor | None, *rest: Any) -> None:
    x, router, w_in, w_out, probs, expert, counts, order, _, needs, backend = rest
    _check_layer(x, router, w_in, w_out, backend)
    n, experts, device = x.shape[0], router.shape[0], x.device
    check_tensor("dy", dy, x.shape, (w_in.dtype,), device)
    check_tensor("dprobs", dprobs, (n, experts), (accumulator(x),), device)
    check_tensor("probs", probs, (n, experts), (accumulator(x),), device)
    check_tensor("expert", expert, (n,), (torch.int64,), device)
    check_tensor("counts", counts, (experts,), (torch.int64,), device)
    check_tensor("order", order, (n,), (torch.int32,), device)
    if len(needs) != 4:
        raise ValueError(f"needs has {len(needs)} flags, but takes x, router, w_in and w_out's")


@torch.library.custom_op("shmoe::moe_backward", mutates_args=())
def moe_backward(
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    probs: Tensor,
    expert: Tensor,
    counts: Tensor,
    order: Tensor,
    scaled: bool,
    needs: list[bool],
    backend: str,
) -> list[Tensor]:
    """The gradients of those of x, router, w_in and w_out that `needs` marks."""
    _check_backward(
        dy, dprobs, x, router, w_in, w_out, probs, expert, counts, order, scaled, needs, backend
    )
    dy, x, router, w_in, w_out = (t.contiguous() for t in (dy, x, router, w_in, w_out))
    routed = Routed(*(t.contiguous() for t in (probs, expert, counts, order)))
    grads = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.moe_backward(
            dy, contiguous(dprobs), x, router, w_in, w_out, routed, scaled, Needs(*needs)
        ),
    )
    return [grad for grad in grads if grad is not None]


@moe_backward.register_fake
def _moe_backward_fake(dy: Tensor, dprobs: Tensor | None, *rest: Any) -> list[Tensor]:
    _check_backward(dy, dprobs, *rest)
    inputs, needs = rest[:4], rest[-2]
    return [t.new_empty(t.shape) for t, needed in zip(inputs, needs, strict=True) if needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:4], *output[1:])
    ctx.scaled, ctx.backend = inputs[5:]
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, dy: Tensor | None, dprobs: Tensor | None, *_: Any) -> tuple[Any, ...]:
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:4])
    if dy is None:
        dy = saved[2].new_zeros(saved[0].shape)
    grads = iter(moe_backward(dy, dprobs, *saved, ctx.scaled, needs, ctx.backend))
    return *(next(grads) if needed else None for needed in needs), None, None, None


moe.register_autograd(_backward, setup_context=_save)
moe_backward.register_autograd(refuse_second_derivative)
