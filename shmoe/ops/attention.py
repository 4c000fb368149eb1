"""Attention over a short, masked memory: a native op on the CPU, and torch's own elsewhere."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import backends, plain
from shmoe.ops.dispatch import (
    as_function,
    is_watched,
    may_skip_backward_op,
    refuse_forward_mode,
    refuse_second_derivative,
    with_autograd,
)
from shmoe.ops.operation import readable
from shmoe_kernels.checks import check_rank, check_tensor
from shmoe_kernels.native import attention as native
from shmoe_kernels.native.attention import split_packed

CPU, FLOAT32 = torch.device("cpu"), (torch.float32,)
MAX_NATIVE_KEYS = 256  # past this, the weights leave the cache and torch's blocked kernel suits


def check_attention(
    q: Tensor,
    kv: Tensor,
    mask: Tensor,
    heads: int,
    floats: Sequence[torch.dtype] = FLOAT32,
    device: torch.device = CPU,
) -> None:
    check_rank("q", q, ("B", "queries", "d"))
    check_rank("mask", mask, ("B", "keys"))
    (batch, _, d), keys = q.shape, mask.shape[1]
    if heads < 1 or d < heads or d % heads or keys < 1:
        raise ValueError(f"d={d} must be a multiple of heads={heads}, and keys={keys} at least 1")
    check_tensor("q", q, q.shape, floats, device)
    check_tensor("kv", kv, (batch, keys, 2 * d), floats, device)
    check_tensor("mask", mask, (batch, keys), (torch.bool,), device)


def _attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    check_attention(q, kv, mask, heads)
    q, kv, mask = readable(("q", "kv", "mask"), (q, kv, mask))
    return native.attention_forward(q, kv, mask, heads)


def _attention_backward(
    dout: Tensor, q: Tensor, kv: Tensor, mask: Tensor, heads: int
) -> tuple[Tensor, Tensor]:
    check_attention(q, kv, mask, heads)
    check_tensor("dout", dout, q.shape, FLOAT32, CPU)
    dout, q, kv, mask = readable(("dout", "q", "kv", "mask"), (dout, q, kv, mask))
    return native.attention_backward(dout, q, kv, mask, heads)


native_attention = torch.library.custom_op("shmoe::attention", _attention, mutates_args=())
native_attention_backward = torch.library.custom_op(
    "shmoe::attention_backward", _attention_backward, mutates_args=()
)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    q, kv, mask, ctx.heads = inputs
    ctx.save_for_backward(q, kv, mask)


def _backward(ctx: Any, dout: Tensor) -> tuple[Any, ...]:
    saved = ctx.saved_tensors
    op: Any = (
        _attention_backward if may_skip_backward_op([dout], saved) else native_attention_backward
    )
    return *op(dout, *saved, ctx.heads), None, None


@native_attention.register_fake
def _attention_fake(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    check_attention(q, kv, mask, heads)
    return q.new_empty(q.shape)


@native_attention_backward.register_fake
def _attention_backward_fake(
    dout: Tensor, q: Tensor, kv: Tensor, mask: Tensor, heads: int
) -> tuple[Tensor, Tensor]:
    check_tensor("dout", dout, q.shape, FLOAT32, CPU)
    return _attention_fake(q, kv, mask, heads), kv.new_empty(kv.shape)


native_attention.register_autograd(_backward, setup_context=_save)
native_attention_backward.register_autograd(refuse_second_derivative)
_recorded = with_autograd("Attention", _attention, _save, _backward)


def _forward_packed(ctx: Any, qkv: Tensor, mask: Tensor, heads: int) -> Tensor:
    check_attention(*split_packed(qkv), mask, heads)
    (qkv, mask), ctx.heads = readable(("qkv", "mask"), (qkv, mask)), heads
    ctx.save_for_backward(qkv, mask)
    return native.packed_forward(qkv, mask, heads)


def _backward_packed(ctx: Any, dout: Tensor) -> tuple[Any, ...]:
    if torch.is_grad_enabled():
        refuse_second_derivative()
    dout, qkv, mask = readable(("dout", "qkv", "mask"), (dout, *ctx.saved_tensors))
    return native.packed_backward(dout, qkv, mask, ctx.heads), None, None


_packed = as_function("SelfAttention", _forward_packed, _backward_packed)


def _suits(kv: Tensor, backend: str) -> bool:
    is_native = not plain.is_wanted() and backends.is_native(backend, kv.device, kv.dtype)
    return is_native and kv.shape[1] <= MAX_NATIVE_KEYS


def attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int, backend: str) -> Tensor:
    """q: [B, queries, d]. kv: [B, keys, 2d], keys first. A series with no key in `mask` gives 0."""
    if q.dtype == kv.dtype and _suits(kv, backend):
        refuse_forward_mode((q, kv))
        return (native_attention if is_watched((q, kv, mask)) else _recorded)(q, kv, mask, heads)
    return plain.attention(q, kv, mask, heads)


def self_attention(qkv: Tensor, mask: Tensor, heads: int, backend: str) -> Tensor:
    """`attention` on the parts of qkv [B, L, 3d]. Unless a trace needs the op, none is copied."""
    if is_watched((qkv, mask)) or not _suits(qkv, backend):
        return attention(*split_packed(qkv), mask, heads, backend)
    refuse_forward_mode((qkv,))
    return _packed(qkv, mask, heads)
