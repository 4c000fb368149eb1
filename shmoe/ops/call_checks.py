"""What a call of the experts must be, so that no bad pointer reaches a kernel."""

from __future__ import annotations

import itertools
from typing import get_args

import torch
from torch import Tensor

from shmoe_kernels.call import Backward, Call, Choices, Gate, GateKind, Needs, Router, Score
from shmoe_kernels.checks import (
    FLOATS,
    check_choice,
    check_rank,
    check_size,
    check_tensor,
    floats_beside,
)
from shmoe_kernels.formats import Matrices
from shmoe_kernels.interface import MOST_GROUPS, accumulator, result_kinds
from shmoe_kernels.torch.moe import is_unusable

MAX_SLOTS = 2**30  # slot indices are int32, with room to round up to whole tiles
FEW_SLOTS = 64  # Python looks through so many sooner than torch starts a reduction
GATES, SCORES = get_args(GateKind), get_args(Score)


def is_autocast(x: Tensor) -> bool:
    is_on = torch._C._is_any_autocast_enabled() and not x.is_meta
    return is_on and x.dtype in FLOATS[:3] and torch.is_autocast_enabled(x.device.type)


def result_type(x: Tensor, matrices: Matrices) -> torch.dtype:
    """The type that `nn.Linear` would give. Quantised weights serve any."""
    dtype = x.dtype if matrices.format.is_quantized else matrices.data.dtype
    if is_autocast(x) and dtype in FLOATS[:3]:
        return torch.get_autocast_dtype(x.device.type)
    if x.dtype != dtype:
        raise TypeError(f"x has type {x.dtype}, but the experts have {dtype}")
    return dtype


def lacking(found: str) -> TypeError:
    """For what `formats.read` found."""
    return TypeError(
        f"the experts have {found}, but must be floats, or both in one of MXFP4, int4, FP8 and "
        "symmetric int8 with a scale for each row or tensor"
    )


def _check_experts(call: Call) -> None:
    x, w_in, w_out, dtype = call.x, call.w_in, call.w_out, call.dtype
    if x.device != (device := w_out.data.device):
        raise ValueError(f"x is on {x.device}, but the experts are on {device}")
    w_out.check("down_proj", "Edh", device)
    w_in.check("gate_up_proj", ("E", "h or 2h", "d"), device)
    (experts, d, h), floats = w_out.shape, floats_beside(w_out.data)
    if w_in.shape != (shape := (experts, call.activation.rows(h), d)):
        raise ValueError(f"gate_up_proj has shape {list(w_in.shape)}, but must have {list(shape)}")
    if not w_in.format.is_stored_like(w_out.format):
        raise TypeError(f"gate_up_proj is {w_in.format.name}, but down_proj is {w_out.format.name}")
    check_tensor("gate_up_proj", w_in.data, w_in.data.shape, (w_out.data.dtype,), device)
    if x.dim() == 0 or x.shape[-1] != d:
        found = f"last dimension {x.shape[-1]}" if x.dim() else "no dimensions"
        raise ValueError(f"x has {found}, but the experts have d_model={d}")
    check_tensor("x", x, x.shape, floats, device)
    for name, matrices in (("gate_up_lora", w_in), ("down_lora", w_out)):
        if matrices.adapter is not None:
            matrices.adapter.check(name, matrices.shape, x)
    if dtype not in floats:
        raise TypeError(f"dtype is {dtype}, but the experts have {w_out.data.dtype}")


def check_gate(gate: Gate, experts: int) -> None:
    check_choice("gate", gate.kind, GATES)
    check_choice("score", gate.score, SCORES)
    for name in ("top_k", "num_groups", "top_groups"):
        check_size(name, getattr(gate, name))
    if gate.top_k > experts:
        raise ValueError(f"top_k is {gate.top_k}, but there are only {experts} experts")
    groups = gate.num_groups
    if experts % groups or groups > MOST_GROUPS:
        raise ValueError(
            f"num_groups is {groups}, but must divide the {experts} experts, and be at most "
            f"{MOST_GROUPS}"
        )
    if gate.top_groups > groups:
        raise ValueError(f"top_groups is {gate.top_groups}, but num_groups is only {groups}")
    if gate.top_k > (within := gate.top_groups * experts // groups):
        raise ValueError(
            f"top_k is {gate.top_k}, but top_groups={gate.top_groups} of {groups} groups hold only "
            f"{within} experts"
        )


def _check_router(call: Call, router: Router) -> None:
    (experts, d, _), x = call.w_out.shape, call.x
    check_gate(router.gate, experts)
    check_tensor("router", router.weight, (experts, d), floats_beside(x), x.device)
    check_tensor("routing_bias", router.bias, (experts,), (torch.float32,), x.device)
    check_tensor("mask", router.mask, x.shape[:-1], (torch.bool,), x.device)
    check_tensor("expert", router.given, (call.tokens, call.top_k), (torch.int64,), x.device)
    if call.w_in.bias is not None or call.w_out.bias is not None:
        raise NotImplementedError("experts with biases need a router of the caller's own")


def _check_choices(x: Tensor, choices: Choices) -> None:
    weights, index = choices
    check_rank("x", x, "Nd")
    check_rank("index", index, "Nk")
    if index.shape[1] == 0:
        raise ValueError(f"index has shape {list(index.shape)}, but k must be at least 1")
    shape = x.shape[0], index.shape[1]
    check_tensor("index", index, shape, (torch.int64,), x.device)
    check_tensor("weights", weights, shape, (accumulator(x),), x.device)


def check_call(call: Call) -> None:
    _check_experts(call)
    if isinstance(call.routing, Router):
        _check_router(call, call.routing)
    else:
        _check_choices(call.x, call.routing)
    n, k = call.tokens, call.top_k
    if isinstance(n * k, int) and n * k > MAX_SLOTS:  # a traced size is checked when it runs
        raise ValueError(f"x has {n:,} tokens, but one call takes at most {MAX_SLOTS // k:,}")


def check_backward(call: Call, back: Backward, needs: Needs) -> None:
    check_call(call)
    y, probs, *others = result_kinds(call, "slots" if back.kept is None else "pre-activations")
    for name, tensor, kind in zip(back._fields, back, (y, probs, probs, *others), strict=True):
        if kind is not None:
            if tensor is None and name != "dprobs":
                raise ValueError(f"the backward pass lacks {name}")
            check_tensor(name, tensor, kind[0], (kind[1],), call.x.device)
    for name, is_needed, tensor in zip(needs._fields, needs, call.flatten()[0], strict=False):
        if is_needed and tensor is None:
            raise ValueError(f"needs marks {name}, which is not given")
    if (needs.w_in or needs.w_out) and call.w_in.format.is_quantized:
        raise ValueError(f"needs marks {call.w_in.format.name} weights, which have no gradient")


def refuse_unusable_experts(given: Tensor, mask: Tensor | None, experts: int) -> None:
    unusable = is_unusable(given, experts).view(-1)
    if mask is not None:
        unusable &= mask.reshape(-1)
    if unusable.any():
        token = int(unusable.nonzero()[0])
        raise ValueError(
            f"expert holds {given[token].tolist()} for token {token}, but needs different experts "
            f"from 0 to {experts - 1}, or only -1 for padding"
        )


def refuse_unknown_experts(index: Tensor, experts: int) -> None:
    if index.numel() <= FEW_SLOTS:
        values = [0, *itertools.chain(*index.tolist())]
        low, high = min(values), max(values)
    else:
        low, high = map(int, index.aminmax())
    if low < -1 or high > experts:
        token, slot = ((index < -1) | (index > experts)).nonzero()[0].tolist()
        raise ValueError(
            f"index[{token}, {slot}] is {index[token, slot]}, but must be an expert from 0 to "
            f"{experts - 1}, or -1 or {experts} for none"
        )
