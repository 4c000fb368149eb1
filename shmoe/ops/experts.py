"""The experts alone as custom ops, for callers who route. `shmoe_kernels.Backend` has more."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import _int8, backends, plain
from shmoe.ops.checks import (
    FLOATS,
    Flags,
    Tensors,
    check_rank,
    check_tensor,
    check_types,
    contiguous,
    refuse_forward_mode,
    refuse_second_derivative,
    remembering,
)
from shmoe.ops.dispatch import is_watched, needs_gradient, run_backward, with_autograd
from shmoe.ops.expert_arguments import (
    KEEP_FROM,
    as_readable,
    check_experts,
    check_saved,
    compute_type,
    fake_gradients,
    floats_beside,
    new_kept,
    spread,
)
from shmoe_kernels import Grouped, Needs, Options
from shmoe_kernels._activation import Activation, from_text, named
from shmoe_kernels.interface import NO_BIASES, NO_SCALES, Biases, Scales, accumulator, is_transposed

INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def _check(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    b_in: Tensor | None,
    b_out: Tensor | None,
    s_in: Tensor | None,
    s_out: Tensor | None,
    dtype: torch.dtype,
    backend: str,
    activation: str,
) -> None:
    check_rank("index", index, "Nk")
    check_experts(x, w_in, w_out, index.shape[1], dtype, backend, activation, s_in is not None)
    if index.shape[1] == 0:
        raise ValueError(f"index has shape {list(index.shape)}, but k must be at least 1")
    shape, device = (x.shape[0], index.shape[1]), x.device
    check_tensor("index", index, shape, (torch.int64,), device)
    check_tensor("weights", weights, shape, (accumulator(w_out),), device)
    check_tensor("gate_up_bias", b_in, w_in.shape[:2], floats_beside(w_out), device)
    check_tensor("down_bias", b_out, w_out.shape[:2], floats_beside(w_out), device)
    if (s_in is None) != (s_out is None):
        raise ValueError("only one of s_in and s_out is given, but int8 weights need both")


def _check_scales(w_in: Tensor, w_out: Tensor, s_in: Tensor | None, s_out: Tensor | None) -> None:
    """Their shapes follow the weights' layout, which `remembering` does not see."""
    for name, scales, matrices in (("s_in", s_in, w_in), ("s_out", s_out, w_out)):
        if scales is not None:
            shape = matrices.shape[0], matrices.shape[2 if is_transposed(matrices) else 1], 1
            check_tensor(name, scales, shape, (torch.float32,), matrices.device)


_check_once = remembering(_check)


def _refuse_unknown_experts(index: Tensor, experts: int) -> None:
    low, high = map(int, index.aminmax()) if index.numel() else (0, 0)
    if low < -1 or high > experts:
        token, slot = ((index < -1) | (index > experts)).nonzero()[0].tolist()
        raise ValueError(
            f"index[{token}, {slot}] is {index[token, slot]}, but must be an expert from 0 to "
            f"{experts - 1}, or -1 or {experts} for none"
        )


def _biases(b_in: Tensor | None, b_out: Tensor | None) -> Biases:
    return NO_BIASES if b_in is b_out is None else Biases(contiguous(b_in), contiguous(b_out))


def _scales(s_in: Tensor | None, s_out: Tensor | None) -> Scales:
    return NO_SCALES if s_in is s_out is None else Scales(contiguous(s_in), contiguous(s_out))


def _run(
    tensors: Sequence[Tensor], options: Options, backend: str, activation: str
) -> tuple[Tensor, Grouped]:
    x, index, weights, w_in, w_out = tensors
    _check_once((*tensors, *options.biases, *options.scales), options.dtype, backend, activation)
    _check_scales(w_in, w_out, *options.scales)
    x, index, weights = x.contiguous(), index.contiguous(), weights.contiguous()
    w_in, w_out = as_readable(w_in), as_readable(w_out)
    if index.is_cpu:  # on a GPU this look would be a sync, so the kernels give NaN
        _refuse_unknown_experts(index, w_in.shape[0])
    return backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.experts_forward(x, index, weights, w_in, w_out, options),
    )


def _experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
    s_in: Tensor | None = None,
    s_out: Tensor | None = None,
    may_round_tokens: bool = False,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """y, the fields of `Grouped`, and the kept pre-activations. Gradients flow through y.

    `activation` is an `Activation`'s text. Older exported programs give none.
    """
    check_rank("w_in", w_in, ("E", "h or 2h", "d"))
    kept = new_kept(w_in, index.numel(), dtype, keep)
    options = Options(
        dtype=dtype,
        kept=kept if keep else None,
        activation=from_text(activation),
        biases=_biases(b_in, b_out),
        scales=_scales(s_in, s_out),
        may_round_tokens=may_round_tokens and s_in is not None,
    )
    y, grouped = _run((x, index, weights, w_in, w_out), options, backend, activation)
    return y, *grouped, kept


experts = torch.library.custom_op("shmoe::experts", _experts, mutates_args=())


@experts.register_fake
def _experts_fake(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    dtype: torch.dtype,
    keep: bool,
    backend: str,
    activation: str = "",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
    s_in: Tensor | None = None,
    s_out: Tensor | None = None,
    may_round_tokens: bool = False,
) -> tuple[Tensor, ...]:
    _check(x, index, weights, w_in, w_out, b_in, b_out, s_in, s_out, dtype, backend, activation)
    _check_scales(w_in, w_out, s_in, s_out)
    return (
        x.new_empty(x.shape, dtype=dtype),
        index.new_empty(w_in.shape[0]),
        index.new_empty(index.numel(), dtype=torch.int32),
        new_kept(w_in, index.numel(), dtype, keep),
    )


def _check_backward(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    counts: Tensor,
    order: Tensor,
    kept: Tensor | None,
    b_in: Tensor | None,
    b_out: Tensor | None,
    s_in: Tensor | None,
    s_out: Tensor | None,
    needs: Sequence[bool],
    backend: str,
    activation: str,
) -> None:
    _check(
        x,
        index,
        weights,
        w_in,
        w_out,
        b_in,
        b_out,
        s_in,
        s_out,
        accumulator(w_out),
        backend,
        activation,
    )
    check_tensor("dy", dy, x.shape, floats_beside(w_out), x.device)
    check_saved(
        dy, w_in, index.numel(), counts, order, kept, needs[:4] if len(needs) == 6 else needs
    )
    if any(needed and bias is None for bias, needed in zip((b_in, b_out), needs[4:], strict=False)):
        raise ValueError("needs marks a bias that is not given")
    if s_in is not None and any(needs[2:4]):
        raise ValueError("needs marks int8 weights, which have no gradient")


_check_backward_once = remembering(_check_backward)


def _experts_backward(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    counts: Tensor,
    order: Tensor,
    kept: Tensor | None,
    needs: Flags,
    backend: str,
    activation: str = "",
    b_in: Tensor | None = None,
    b_out: Tensor | None = None,
    s_in: Tensor | None = None,
    s_out: Tensor | None = None,
) -> Tensors:
    """The gradients that `needs` marks: of x, weights, w_in, w_out, and perhaps the two biases."""
    tensors = dy, x, index, weights, w_in, w_out, counts, order, kept, b_in, b_out, s_in, s_out
    _check_backward_once(tensors, tuple(needs), backend, activation)
    _check_scales(w_in, w_out, s_in, s_out)
    dy, x, index, weights = map(Tensor.contiguous, (dy, x, index, weights))
    w_in, w_out = as_readable(w_in), as_readable(w_out)
    grouped, biases = Grouped(counts.contiguous(), order.contiguous()), _biases(b_in, b_out)
    wide = Biases(
        *(
            weights.new_empty(like.shape[:2]) if needed else None
            for like, needed in zip((w_in, w_out), needs[4:], strict=False)
        )
    )
    options = Options(
        dtype=dy.dtype,
        kept=contiguous(kept),
        activation=from_text(activation),
        biases=biases,
        bias_gradients=wide,
        scales=_scales(s_in, s_out),
    )
    grads = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.experts_backward(
            dy, x, index, weights, w_in, w_out, grouped, Needs(*needs[:4]), options
        ),
    )
    of_biases = [grad.to(bias) for grad, bias in zip(wide, biases, strict=True) if grad is not None]
    return [grad for grad in grads if grad is not None] + of_biases


experts_backward = torch.library.custom_op(
    "shmoe::experts_backward", _experts_backward, mutates_args=()
)


@experts_backward.register_fake
def _experts_backward_fake(*arguments: Any) -> list[Tensor]:
    call = inspect.signature(_experts_backward).bind(*arguments)
    call.apply_defaults()
    _check_backward(**call.arguments)
    inputs = [call.arguments[n] for n in ("x", "weights", "w_in", "w_out", "b_in", "b_out")]
    needs = call.arguments["needs"]
    return fake_gradients(inputs[: len(needs)], needs, keeps_layout=True)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x, index, weights, w_in, w_out, _, keep, backend, activation, b_in, b_out, s_in, s_out, _ = (
        inputs
    )
    _, counts, order, kept = output
    ctx.backend, ctx.activation = backend, activation
    ctx.needs = [t is not None and t.requires_grad for t in (x, weights, w_in, w_out, b_in, b_out)]
    routing = counts, order, kept if keep else None
    ctx.save_for_backward(x, index, weights, w_in, w_out, *routing, b_in, b_out, s_in, s_out)
    ctx.mark_non_differentiable(kept)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, dy: Tensor | None, *_: Any) -> tuple[Any, ...]:
    if dy is None:
        return (None,) * 14
    *saved, b_in, b_out, s_in, s_out = ctx.saved_tensors
    arguments = dy, *saved, ctx.needs, ctx.backend, ctx.activation, b_in, b_out, s_in, s_out
    grads = run_backward(experts_backward, _experts_backward, *arguments)
    dx, dweights, dw_in, dw_out, db_in, db_out = spread(grads, ctx.needs)
    return dx, None, dweights, dw_in, dw_out, *(None,) * 4, db_in, db_out, *(None,) * 3


experts.register_autograd(_backward, setup_context=_save)
experts_backward.register_autograd(refuse_second_derivative)
_recorded = with_autograd("Experts", _experts, _save, _backward)


def grouped_experts(
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    gate_up_proj: Tensor,
    down_proj: Tensor,
    *,
    activation: str | Activation = "swiglu",
    gate_up_bias: Tensor | None = None,
    down_bias: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), for any router.

    x: [N, d]. index, weights: [N, k]. down_proj: [E, d, h]. gate_up_proj: [E, 2h, d] for a gated
    activation, or [E, h, d]. Either may be a transposed view, which is read where it lies, or
    both torchao's `Int8Tensor`. The biases are [E, 2h or h] and [E, d].

    An index of -1 or E means no expert, whatever its weight. Any other outside the experts raises
    on the CPU, and makes y[n] NaN on a GPU. All floats get gradients. y has the type that
    `nn.Linear` would give.
    """
    activation, stands_for, scales, may_round_tokens = named(activation), None, NO_SCALES, False
    if _int8.is_quantised(gate_up_proj) or _int8.is_quantised(down_proj):
        if unknown := _int8.unknown_format(gate_up_proj, down_proj):
            raise TypeError(
                f"the experts have {unknown}, but must be floats, or both symmetric int8 with a "
                "scale for each row or tensor"
            )
        first, second = _int8.unpack(gate_up_proj), _int8.unpack(down_proj)
        gate_up_proj, down_proj, stands_for = first.values, second.values, second.dtype
        scales = Scales(first.scales, second.scales)
        may_round_tokens = first.may_round_tokens and second.may_round_tokens
    given = {"gate_up_bias": gate_up_bias, "down_bias": down_bias}
    biases = {name: bias for name, bias in given.items() if bias is not None}
    check_types(
        x=x, index=index, weights=weights, gate_up_proj=gate_up_proj, down_proj=down_proj, **biases
    )
    check_rank("down_proj", down_proj, "Edh")
    (count, d, h), dtype = down_proj.shape, compute_type(x, down_proj, "down_proj", stands_for)
    shape = (count, activation.rows(h), d)
    check_tensor("gate_up_proj", gate_up_proj, shape, (down_proj.dtype,), x.device)
    if index.dtype != torch.int64:
        check_tensor("index", index, index.shape, INTEGERS, x.device)
        index = index.long()
    if weights.dtype != (wide := accumulator(down_proj)):
        check_tensor("weights", weights, weights.shape, FLOATS, x.device)
        weights = weights.to(wide)

    tensors = x, index, weights, gate_up_proj, down_proj
    every = *tensors, *biases.values()
    refuse_forward_mode(*every)
    training, watched = needs_gradient(every), is_watched(every)
    if not training and not watched:
        options = Options(
            dtype=dtype,
            activation=activation,
            biases=_biases(gate_up_bias, down_bias),
            scales=_scales(*scales),
            may_round_tokens=may_round_tokens,
        )
        return _run(tensors, options, backend, activation.text)[0]
    op, keep = experts if watched else _recorded, training and d >= KEEP_FROM
    if watched and plain.is_wanted():
        op = plain.experts
    further = gate_up_bias, down_bias, *scales, may_round_tokens
    return op(*tensors, dtype, keep, backend, activation.text, *further)[0]
