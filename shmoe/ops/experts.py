"""The experts alone as custom ops, for callers who route. `shmoe_kernels.Backend` has more."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import (
    FLOATS,
    Flags,
    Tensors,
    check_choice,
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
    ACTIVATIONS,
    KEEP_FROM,
    check_experts,
    check_saved,
    compute_type,
    fake_gradients,
    floats_beside,
    new_kept,
    spread,
)
from shmoe_kernels import Grouped, Needs, Options
from shmoe_kernels.interface import accumulator

INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def _check(x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, *rest: Any) -> None:
    w_out, dtype, backend = rest
    check_rank("index", index, "Nk")
    check_experts(x, w_in, w_out, index.shape[1], dtype, backend)
    if index.shape[1] == 0:
        raise ValueError(f"index has shape {list(index.shape)}, but k must be at least 1")
    shape, device = (x.shape[0], index.shape[1]), x.device
    check_tensor("index", index, shape, (torch.int64,), device)
    check_tensor("weights", weights, shape, (accumulator(w_out),), device)


_check_once = remembering(_check)


def _refuse_unknown_experts(index: Tensor, experts: int) -> None:
    low, high = map(int, index.aminmax()) if index.numel() else (0, 0)
    if low < -1 or high > experts:
        token, slot = ((index < -1) | (index > experts)).nonzero()[0].tolist()
        raise ValueError(
            f"index[{token}, {slot}] is {index[token, slot]}, but must be an expert from 0 to "
            f"{experts - 1}, or -1 or {experts} for none"
        )


def _run(tensors: Sequence[Tensor], options: Options, backend: str) -> tuple[Tensor, Grouped]:
    x, index, weights, w_in, w_out = map(Tensor.contiguous, tensors)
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
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """y, the fields of `Grouped`, and the kept pre-activations. Gradients flow through y."""
    tensors = x, index, weights, w_in, w_out
    _check_once(tensors, dtype, backend)
    kept = new_kept(w_in, index.numel(), dtype, keep)
    y, grouped = _run(tensors, Options(dtype=dtype, kept=kept if keep else None), backend)
    return y, *grouped, kept


experts = torch.library.custom_op("shmoe::experts", _experts, mutates_args=())


@experts.register_fake
def _experts_fake(x: Tensor, index: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    weights, w_in, w_out, dtype, keep, backend = rest
    _check(x, index, weights, w_in, w_out, dtype, backend)
    return (
        x.new_empty(x.shape, dtype=dtype),
        index.new_empty(w_in.shape[0]),
        index.new_empty(index.numel(), dtype=torch.int32),
        new_kept(w_in, index.numel(), dtype, keep),
    )


def _check_backward(dy: Tensor, x: Tensor, index: Tensor, *rest: Any) -> None:
    weights, w_in, w_out, *saved, backend = rest
    _check(x, index, weights, w_in, w_out, w_out.dtype, backend)
    check_tensor("dy", dy, x.shape, floats_beside(w_out), x.device)
    check_saved(dy, w_in, index.numel(), *saved)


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
) -> Tensors:
    """The gradients of those of x, weights, w_in and w_out that `needs` marks."""
    tensors = dy, x, index, weights, w_in, w_out
    _check_backward_once((*tensors, counts, order, kept), tuple(needs), backend)
    dy, x, index, weights, w_in, w_out = map(Tensor.contiguous, tensors)
    grouped = Grouped(counts.contiguous(), order.contiguous())
    options = Options(dtype=dy.dtype, kept=contiguous(kept))
    grads = backends.run(
        backend,
        x.device,
        w_in.dtype,
        lambda kernels: kernels.experts_backward(
            dy, x, index, weights, w_in, w_out, grouped, Needs(*needs), options
        ),
    )
    return [grad for grad in grads if grad is not None]


experts_backward = torch.library.custom_op(
    "shmoe::experts_backward", _experts_backward, mutates_args=()
)


@experts_backward.register_fake
def _experts_backward_fake(dy: Tensor, x: Tensor, index: Tensor, *rest: Any) -> list[Tensor]:
    _check_backward(dy, x, index, *rest)
    return fake_gradients((x, *rest[:3]), rest[-2])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    (_, counts, order, kept), (keep, ctx.backend) = output, inputs[6:]
    ctx.save_for_backward(*inputs[:5], counts, order, kept if keep else None)
    ctx.mark_non_differentiable(kept)
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, dy: Tensor | None, *_: Any) -> tuple[Any, ...]:
    if dy is None:
        return (None,) * 8
    needs = [ctx.needs_input_grad[0], *ctx.needs_input_grad[2:5]]
    arguments = dy, *ctx.saved_tensors, needs, ctx.backend
    dx, *others = spread(run_backward(experts_backward, _experts_backward, *arguments), needs)
    return dx, None, *others, None, None, None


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
    activation: str = "swiglu",
    backend: str = "auto",
) -> Tensor:
    """y[n] = sum_j weights[n, j] * f_index[n, j](x[n]), for any router.

    x: [N, d]. index, weights: [N, k]. down_proj: [E, d, h]. gate_up_proj: [E, 2h, d], gate rows
    first, or [E, h, d] for "gelu". An index of -1 or E means no expert, whatever its weight. Any
    other outside the experts raises on the CPU, and makes y[n] NaN on a GPU. All but `index` get
    gradients. y has the type that `nn.Linear` would give.
    """
    check_choice("activation", activation, ACTIVATIONS)
    check_types(x=x, index=index, weights=weights, gate_up_proj=gate_up_proj, down_proj=down_proj)
    check_rank("down_proj", down_proj, "Edh")
    (count, d, h), dtype = down_proj.shape, compute_type(x, down_proj, "down_proj")
    shape = (count, h if activation == "gelu" else 2 * h, d)
    check_tensor("gate_up_proj", gate_up_proj, shape, (down_proj.dtype,), x.device)
    if index.dtype != torch.int64:
        check_tensor("index", index, index.shape, INTEGERS, x.device)
        index = index.long()
    if weights.dtype != (wide := accumulator(down_proj)):
        check_tensor("weights", weights, weights.shape, FLOATS, x.device)
        weights = weights.to(wide)

    tensors = x, index, weights, gate_up_proj, down_proj
    refuse_forward_mode(*tensors)
    training, watched = needs_gradient(tensors), is_watched(tensors)
    if not training and not watched:
        _check_once(tensors, dtype, backend)
        return _run(tensors, Options(dtype=dtype), backend)[0]
    op = experts if watched else _recorded
    return op(*tensors, dtype, training and d >= KEEP_FROM, backend)[0]
