"""Attention over a short, masked memory: a native op on the CPU, and torch's own elsewhere."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from shmoe.ops import _plain, backends
from shmoe.ops.checks import check_rank, check_tensor, refuse_forward_mode, refuse_second_derivative
from shmoe_kernels import native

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


@torch.library.custom_op("shmoe::attention", mutates_args=())
def native_attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    check_attention(q, kv, mask, heads)
    return native.attention_forward(q.contiguous(), kv.contiguous(), mask.contiguous(), heads)


@torch.library.custom_op("shmoe::attention_backward", mutates_args=())
def native_attention_backward(
    dout: Tensor, q: Tensor, kv: Tensor, mask: Tensor, heads: int
) -> tuple[Tensor, Tensor]:
    check_attention(q, kv, mask, heads)
    check_tensor("dout", dout, q.shape, FLOAT32, CPU)
    dout, q, kv, mask = (t.contiguous() for t in (dout, q, kv, mask))
    return native.attention_backward(dout, q, kv, mask, heads)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.heads = inputs[3]


def _backward(ctx: Any, dout: Tensor) -> tuple[Any, ...]:
    return *native_attention_backward(dout, *ctx.saved_tensors, ctx.heads), None, None


@native_attention.register_fake
def _attention_fake(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    check_attention(q, kv, mask, heads)
    return q.new_empty(q.shape)


@native_attention_backward.register_fake
def _attention_backward_fake(
    dout: Tensor, q: Tensor, kv: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    return _attention_fake(q, kv, *rest), kv.new_empty(kv.shape)


native_attention.register_autograd(_backward, setup_context=_save)
native_attention_backward.register_autograd(refuse_second_derivative)


def attention(q: Tensor, kv: Tensor, mask: Tensor, heads: int, backend: str) -> Tensor:
    """q: [B, queries, d]. kv: [B, keys, 2d], keys first. A series with no key in `mask` gives 0."""
    suits = not _plain.is_wanted() and backends.is_native(backend, q.device, q.dtype)
    if suits and kv.shape[1] <= MAX_NATIVE_KEYS:
        refuse_forward_mode(q, kv)
        return native_attention(q, kv, mask, heads)
    return _plain.attention(q, kv, mask, heads)
