"""The layer as custom ops: routing and the experts. `shmoe_kernels.Backend` has the formulas."""

from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import (
    Flags,
    Tensors,
    check_tensor,
    contiguous,
    refuse_forward_mode,
    refuse_second_derivative,
    remembering,
)
from shmoe.ops.dispatch import is_watched, needs_gradient, run_backward, with_autograd
from shmoe.ops.expert_arguments import (
    KEEP_FROM,
    check_experts,
    check_saved,
    fake_gradients,
    floats_beside,
    new_kept,
    spread,
)
from shmoe_kernels import Needs, Options, Routed
from shmoe_kernels.interface import accumulator

Layer = tuple[Tensor, Tensor, Tensor, Tensor]  # x, router, w_in, w_out


def _check(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, *rest: Any) -> None:
    mask, top_k, dtype, backend = rest
    check_experts(x, w_in, w_out, top_k, dtype, backend)
    experts, d, _ = w_out.shape
    check_tensor("router", router, (experts, d), floats_beside(w_out), x.device)
    if mask is not None:
        check_tensor("mask", mask, x.shape[:1], (torch.bool,), x.device)
    if not 1 <= top_k <= experts:
        raise ValueError(f"top_k is {top_k}, but must be from 1 to the {experts} experts")


_check_once = remembering(_check)


def _run(
    layer: Layer, mask: Tensor | None, scaled: bool, options: Options, backend: str
) -> tuple[Tensor, Routed]:
    x, router, w_in, w_out = map(Tensor.contiguous, layer)
    mask = contiguous(mask)
    return backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.moe_forward(x, router, w_in, w_out, mask, scaled, options),
    )


def _mixture(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """y, the fields of `Routed`, and the kept pre-activations. y and probs have gradients."""
    layer = x, router, w_in, w_out
    _check_once((*layer, mask), top_k, dtype, backend)
    kept = new_kept(w_in, x.shape[0] * top_k, dtype, keep)
    options = Options(top_k, renormalize, dtype, kept if keep else None)
    y, routed = _run(layer, mask, scaled, options, backend)
    return y, *routed, kept


mixture = torch.library.custom_op("shmoe::mixture", _mixture, mutates_args=())


@mixture.register_fake
def _mixture_fake(x: Tensor, router: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    w_in, w_out, mask, _, top_k, _, dtype, keep, backend = rest
    _check(x, router, w_in, w_out, mask, top_k, dtype, backend)
    n, experts = x.shape[0], router.shape[0]
    return (
        x.new_empty(x.shape, dtype=dtype),
        x.new_empty(n, experts, dtype=accumulator(x)),
        x.new_empty(n * top_k, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n * top_k, dtype=torch.int32),
        new_kept(w_in, n * top_k, dtype, keep),
    )


def _check_backward(dy: Tensor, dprobs: Tensor | None, *rest: Any) -> None:
    x, router, w_in, w_out, probs, expert, counts, order, kept, _, top_k, _, needs, backend = rest
    _check(x, router, w_in, w_out, None, top_k, w_out.dtype, backend)
    n, experts, device = x.shape[0], router.shape[0], x.device
    check_tensor("dy", dy, x.shape, floats_beside(w_out), device)
    check_tensor("dprobs", dprobs, (n, experts), (accumulator(x),), device)
    check_tensor("probs", probs, (n, experts), (accumulator(x),), device)
    check_tensor("expert", expert, (n * top_k,), (torch.int64,), device)
    check_saved(dy, w_in, n * top_k, counts, order, kept, needs)


_check_backward_once = remembering(_check_backward)


def _mixture_backward(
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
    kept: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    needs: Flags,
    backend: str,
) -> Tensors:
    """The gradients of those of x, router, w_in and w_out that `needs` marks."""
    dense = dy, x, router, w_in, w_out, probs, expert, counts, order
    settings = scaled, top_k, renormalize, tuple(needs), backend
    _check_backward_once((dy, dprobs, *dense[1:], kept), *settings)
    dy, x, router, w_in, w_out, *routing = map(Tensor.contiguous, dense)
    routed = Routed(*routing)
    options = Options(top_k, renormalize, dy.dtype, contiguous(kept))
    grads = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.moe_backward(
            dy, contiguous(dprobs), x, router, w_in, w_out, routed, scaled, Needs(*needs), options
        ),
    )
    return [grad for grad in grads if grad is not None]


mixture_backward = torch.library.custom_op(
    "shmoe::mixture_backward", _mixture_backward, mutates_args=()
)


@mixture_backward.register_fake
def _mixture_backward_fake(dy: Tensor, dprobs: Tensor | None, *rest: Any) -> list[Tensor]:
    _check_backward(dy, dprobs, *rest)
    return fake_gradients(rest[:4], rest[-2])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.gate, (ctx.dtype, keep, ctx.backend) = inputs[5:8], inputs[8:]
    ctx.save_for_backward(*inputs[:4], *output[1:5], output[5] if keep else None)
    ctx.mark_non_differentiable(output[5])
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, dy: Tensor | None, dprobs: Tensor | None, *_: Any) -> tuple[Any, ...]:
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:4])
    if dy is None:
        dy = saved[0].new_zeros(saved[0].shape, dtype=ctx.dtype)
    arguments = dy, dprobs, *saved, *ctx.gate, needs, ctx.backend
    grads = run_backward(mixture_backward, _mixture_backward, *arguments)
    return *spread(grads, needs), *(None,) * 7


mixture.register_autograd(_backward, setup_context=_save)
mixture_backward.register_autograd(refuse_second_derivative)
_recorded = with_autograd("Mixture", _mixture, _save, _backward)


def run_mixture(
    layer: Layer,
    mask: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    dtype: torch.dtype,
    backend: str,
) -> tuple[Tensor, Routed]:
    """`mixture`, past the dispatcher where that is the same."""
    refuse_forward_mode(*layer)
    training, watched = needs_gradient(layer), is_watched(layer if mask is None else (*layer, mask))
    if not training and not watched:
        _check_once((*layer, mask), top_k, dtype, backend)
        return _run(layer, mask, scaled, Options(top_k, renormalize, dtype), backend)
    # Most of the exact gate's backward pass is the unchosen experts, so it would gain little.
    keep = training and scaled and layer[3].shape[1] >= KEEP_FROM
    op = mixture if watched else _recorded
    y, *routed, _ = op(*layer, mask, scaled, top_k, renormalize, dtype, keep, backend)
    return y, Routed(*routed)
