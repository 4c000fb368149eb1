"""The layer as custom ops: routing and the experts. `shmoe_kernels.Backend` has the formulas."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import _repeats, backends, plain
from shmoe.ops.checks import (
    Flags,
    Tensors,
    check_tensor,
    contiguous,
    refuse_forward_mode,
    refuse_second_derivative,
    remembering,
)
from shmoe.ops.dispatch import as_function, is_watched, needs_gradient, run_backward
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
from shmoe_kernels._activation import from_text
from shmoe_kernels.interface import accumulator

Layer = tuple[Tensor, Tensor, Tensor, Tensor]  # x, router, w_in, w_out
# `mixture`'s arguments from `scaled` to `sigmoid`. A plain tuple is the quickest to make and hash.
Settings = tuple[bool, int, bool, torch.dtype, bool, str, str, bool]


def _check(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    bias: Tensor | None,
    top_k: int,
    dtype: torch.dtype,
    backend: str,
    activation: str,
) -> None:
    check_experts(x, w_in, w_out, top_k, dtype, backend, activation)
    experts, d, _ = w_out.shape
    check_tensor("router", router, (experts, d), floats_beside(w_out), x.device)
    if mask is not None:
        check_tensor("mask", mask, x.shape[:1], (torch.bool,), x.device)
    check_tensor("routing_bias", bias, (experts,), (torch.float32,), x.device)
    if not 1 <= top_k <= experts:
        raise ValueError(f"top_k is {top_k}, but must be from 1 to the {experts} experts")


_check_once = remembering(_check)


def _run(
    layer: Layer, mask: Tensor | None, bias: Tensor | None, settings: Settings
) -> tuple[Tensor, Routed, Tensor | None]:
    """y, the routing, and the pre-activations if they are kept."""
    scaled, top_k, renormalize, dtype, keep, backend, activation, sigmoid = settings
    key = _repeats.key_of((*layer, mask, bias), settings)
    if (repeat := _repeats.known.get(key)) is None:
        _check_once((*layer, mask, bias), top_k, dtype, backend, activation)
    kept = new_kept(layer[2], layer[0].shape[0] * top_k, dtype, keep) if keep else None
    if repeat and (results := _repeats.run(repeat, (*layer, mask, bias, kept))):
        return results[0], Routed(*results[1:]), kept

    x, router, w_in, w_out = map(Tensor.contiguous, layer)
    mask, bias, formula = contiguous(mask), contiguous(bias), from_text(activation)
    options = Options(top_k, renormalize, dtype, kept, formula, sigmoid=sigmoid, routing_bias=bias)
    y, routed = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.moe_forward(x, router, w_in, w_out, mask, scaled, options),
    )
    _repeats.note(key, backend, w_in, scaled, options)
    return y, routed, kept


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
    activation: str = "",
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """y, the fields of `Routed`, and the kept pre-activations. y and probs have gradients.

    `activation` is an `Activation`'s text. Older exported programs give none.
    """
    settings = scaled, top_k, renormalize, dtype, keep, backend, activation, sigmoid
    y, routed, kept = _run((x, router, w_in, w_out), mask, bias, settings)
    return y, *routed, new_kept(w_in, 0, dtype, keep) if kept is None else kept


mixture = torch.library.custom_op("shmoe::mixture", _mixture, mutates_args=())


@mixture.register_fake
def _mixture_fake(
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
    activation: str = "",
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> tuple[Tensor, ...]:
    _check(x, router, w_in, w_out, mask, bias, top_k, dtype, backend, activation)
    n, experts = x.shape[0], router.shape[0]
    return (
        x.new_empty(x.shape, dtype=dtype),
        x.new_empty(n, experts, dtype=accumulator(x)),
        x.new_empty(n * top_k, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n * top_k, dtype=torch.int32),
        new_kept(w_in, n * top_k, dtype, keep),
    )


def _check_backward(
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
    needs: Sequence[bool],
    backend: str,
    activation: str = "",
    sigmoid: bool = False,
) -> None:
    _check(x, router, w_in, w_out, None, None, top_k, w_out.dtype, backend, activation)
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
    activation: str = "",
    sigmoid: bool = False,
) -> Tensors:
    """The gradients of those of x, router, w_in and w_out that `needs` marks."""
    tensors = dy, dprobs, x, router, w_in, w_out, probs, expert, counts, order, kept
    settings = scaled, top_k, renormalize, tuple(needs), backend, activation, sigmoid
    key = _repeats.key_of(tensors, *settings)
    repeat = _repeats.known.get(key)
    grads: Sequence[Tensor | None] | None = _repeats.run(repeat, tensors) if repeat else None
    if grads is None:
        _check_backward_once(tensors, *settings)
        dy, x, router, w_in, w_out = map(Tensor.contiguous, (dy, x, router, w_in, w_out))
        routed = Routed(*map(Tensor.contiguous, (probs, expert, counts, order)))
        kept, formula = contiguous(kept), from_text(activation)
        options = Options(top_k, renormalize, dy.dtype, kept, formula, sigmoid=sigmoid)
        wanted = Needs(*needs)
        grads = backends.run(
            backend,
            x.device,
            w_in.dtype,
            lambda kernels: kernels.moe_backward(
                dy, contiguous(dprobs), x, router, w_in, w_out, routed, scaled, wanted, options
            ),
        )
        _repeats.note(key, backend, w_in, scaled, options, wanted)
    return [grad for grad in grads if grad is not None]


mixture_backward = torch.library.custom_op(
    "shmoe::mixture_backward", _mixture_backward, mutates_args=()
)


@mixture_backward.register_fake
def _mixture_backward_fake(*arguments: Any) -> list[Tensor]:
    _check_backward(*arguments)
    named = inspect.signature(_mixture_backward).bind(*arguments).arguments
    return fake_gradients([named[n] for n in ("x", "router", "w_in", "w_out")], named["needs"])


def _save(ctx: Any, layer: Layer, routed: Routed, kept: Tensor | None, settings: Settings) -> None:
    ctx.settings = settings
    ctx.save_for_backward(*layer, *routed, kept)
    ctx.set_materialize_grads(False)


def _gradients(
    ctx: Any, dy: Tensor | None, dprobs: Tensor | None, direct: bool
) -> list[Tensor | None]:
    """Of the layer's four tensors. `direct` is whether the forward pass went past the op."""
    saved, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:4])
    scaled, top_k, renormalize, dtype, _, backend, activation, sigmoid = ctx.settings
    if dy is None:
        dy = saved[0].new_zeros(saved[0].shape, dtype=dtype)
    arguments = dy, dprobs, *saved, scaled, top_k, renormalize, needs, backend, activation, sigmoid
    grads = run_backward(mixture_backward, _mixture_backward, *arguments, saved_are_plain=direct)
    return spread(grads, needs)


def _save_op(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x, router, w_in, w_out, _mask, scaled, top_k, renormalize, dtype, keep, *later = inputs
    (backend, activation, sigmoid, _bias), (_y, *routed, kept) = later, output
    settings = scaled, top_k, renormalize, dtype, keep, backend, activation, sigmoid
    _save(ctx, (x, router, w_in, w_out), Routed(*routed), kept if keep else None, settings)
    ctx.mark_non_differentiable(kept)


def _backward_op(ctx: Any, dy: Tensor | None, dprobs: Tensor | None, *_: Any) -> tuple[Any, ...]:
    return *_gradients(ctx, dy, dprobs, direct=False), *(None,) * 10


mixture.register_autograd(_backward_op, setup_context=_save_op)
mixture_backward.register_autograd(refuse_second_derivative)


def _forward_directly(
    ctx: Any,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    bias: Tensor | None,
    settings: Settings,
) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """Autograd pays for each argument and result, so those without a gradient go as one tuple."""
    layer = x, router, w_in, w_out
    y, routed, kept = _run(layer, mask, bias, settings)
    _save(ctx, layer, routed, kept, settings)
    return y, routed.probs, routed[1:]


def _backward_directly(
    ctx: Any, dy: Tensor | None, dprobs: Tensor | None, _: None
) -> tuple[Any, ...]:
    return *_gradients(ctx, dy, dprobs, direct=True), None, None, None


_recorded = as_function("Mixture", _forward_directly, _backward_directly)


def _present(layer: Layer, mask: Tensor | None, bias: Tensor | None) -> Sequence[Tensor]:
    return layer if mask is bias is None else [t for t in (*layer, mask, bias) if t is not None]


def run_mixture(
    layer: Layer,
    mask: Tensor | None,
    scaled: bool,
    top_k: int,
    renormalize: bool,
    dtype: torch.dtype,
    backend: str,
    activation: str = "",
    sigmoid: bool = False,
    bias: Tensor | None = None,
) -> tuple[Tensor, Routed]:
    """`mixture`, past the dispatcher where that is the same."""
    refuse_forward_mode(*layer)
    training, watched = needs_gradient(layer), is_watched(_present(layer, mask, bias))
    # Most of the exact gate's backward pass is the unchosen experts, so it would gain little.
    keep = training and scaled and layer[3].shape[1] >= KEEP_FROM
    settings = scaled, top_k, renormalize, dtype, keep, backend, activation, sigmoid
    if watched:
        op: Any = plain.mixture if plain.is_wanted() else mixture
        y, *fields, _ = op(*layer, mask, *settings, bias)
        return y, Routed(*fields)
    if training:
        y, probs, fields = _recorded(*layer, mask, bias, settings)
        return y, Routed(probs, *fields)
    y, routed, _ = _run(layer, mask, bias, settings)
    return y, routed
