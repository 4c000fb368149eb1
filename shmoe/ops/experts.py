"""The experts alone as custom ops, for callers who route. `shmoe_kernels.Backend` has more."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends
from shmoe.ops.checks import (
    FLOATS,
    check_choice,
    check_rank,
    check_tensor,
    check_types,
    contiguous,
    refuse_forward_mode,
    refuse_second_derivative,
)
from shmoe.ops.dispatch import is_watched, needs_gradient, run_backward, with_autograd
from shmoe_kernels import Grouped, Needs, Options
from shmoe_kernels.interface import accumulator, kept_type

ACTIVATIONS = ("swiglu", "gelu")
MAX_SLOTS = 2**30  # slot indices are int32, with room to round up to whole tiles
# Recomputing a pre-activation takes d multiply-adds. From this d on, a trip to memory costs less.
KEEP_FROM = 256
INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def floats_beside(weights: Tensor) -> Sequence[torch.dtype]:
    """The types that may mix with the experts' own. float64 mixes with no other."""
    return FLOATS[3:] if weights.dtype == torch.float64 else FLOATS[:3]


def compute_type(x: Tensor, weight: Tensor, owner: str) -> torch.dtype:
    """The type that `nn.Linear` would give."""
    device, dtype = x.device, weight.dtype
    if device != weight.device:
        raise ValueError(f"x is on {device}, but {owner} is on {weight.device}")
    if torch._C._is_any_autocast_enabled() and not x.is_meta:
        castable = x.dtype in FLOATS[:3] and dtype in FLOATS[:3]
        if castable and torch.is_autocast_enabled(device.type):
            return torch.get_autocast_dtype(device.type)
    if x.dtype != dtype:
        raise TypeError(f"x has type {x.dtype}, but {owner} has {dtype}")
    return dtype


def check_experts(
    x: Tensor, w_in: Tensor, w_out: Tensor, k: int, dtype: torch.dtype, backend: str
) -> None:
    check_choice("backend", backend, backends.NAMES)
    check_rank("x", x, "Nd")
    check_rank("w_out", w_out, "Edh")
    (experts, d, h), n, device, floats = w_out.shape, x.shape[0], x.device, floats_beside(w_out)
    if 0 in (experts, d, h):
        raise ValueError(f"w_out has shape {[experts, d, h]}, but E, d and h must be at least 1")
    rows = h if w_in.dim() == 3 and w_in.shape[1] == h else 2 * h
    check_tensor("w_out", w_out, (experts, d, h), FLOATS, device)
    check_tensor("w_in", w_in, (experts, rows, d), (w_out.dtype,), device)
    check_tensor("x", x, (n, d), floats, device)
    if dtype not in floats:
        raise TypeError(f"dtype is {dtype}, but the weights have {w_out.dtype}")
    if isinstance(n * k, int) and n * k > MAX_SLOTS:  # a traced size is checked when it runs
        raise ValueError(f"x has {n:,} tokens, but one call takes at most {MAX_SLOTS // k:,}")


def check_saved(dy: Tensor, w_in: Tensor, slots: int, *saved: Any) -> None:
    """What a backward op takes from its forward op."""
    counts, order, kept, needs = saved
    check_tensor("counts", counts, w_in.shape[:1], (torch.int64,), dy.device)
    check_tensor("order", order, (slots,), (torch.int32,), dy.device)
    check_tensor("kept", kept, (slots, w_in.shape[1]), (kept_type(w_in, dy.dtype),), dy.device)
    if len(needs) != 4:
        raise ValueError(f"needs has {len(needs)} flags, but takes x, router, w_in and w_out's")


def new_kept(w_in: Tensor, slots: int, dtype: torch.dtype, keep: bool) -> Tensor:
    """An op cannot return None, so without `keep` this has no rows."""
    return w_in.new_empty(slots if keep else 0, w_in.shape[1], dtype=kept_type(w_in, dtype))


def fake_gradients(inputs: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor]:
    return [t.new_empty(t.shape) for t, needed in zip(inputs, needs, strict=True) if needed]


def spread(grads: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor | None]:
    """A backward op's results, with None for each that was not asked for."""
    found = iter(grads)
    return [next(found) if needed else None for needed in needs]


def _check(x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, *rest: Any) -> None:
    w_out, dtype, backend = rest
    check_rank("index", index, "Nk")
    check_experts(x, w_in, w_out, index.shape[1], dtype, backend)
    if index.shape[1] == 0:
        raise ValueError(f"index has shape {list(index.shape)}, but k must be at least 1")
    shape, device = (x.shape[0], index.shape[1]), x.device
    check_tensor("index", index, shape, (torch.int64,), device)
    check_tensor("weights", weights, shape, (accumulator(w_out),), device)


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
    _check(*tensors, dtype, backend)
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
    needs: Sequence[bool],
    backend: str,
) -> list[Tensor]:
    """The gradients of those of x, weights, w_in and w_out that `needs` marks."""
    tensors = dy, x, index, weights, w_in, w_out
    _check_backward(*tensors, counts, order, kept, needs, backend)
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
        _check(*tensors, dtype, backend)
        return _run(tensors, Options(dtype=dtype), backend)[0]
    op = experts if watched else _recorded
    return op(*tensors, dtype, training and d >= KEEP_FROM, backend)[0]
