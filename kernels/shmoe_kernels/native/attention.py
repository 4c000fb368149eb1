"""Attention over a short memory on the C++ core, in float32.

q: [B, queries, d]. kv: [B, keys, 2d], keys first. mask: [B, keys]. A series with no key gives 0.
"""

from __future__ import annotations

from ctypes import Structure, byref

import torch
from torch import Tensor

from shmoe_kernels.native.loader import core, floats, pointer, struct

_Attention = struct(sizes="batch queries keys d heads threads is_packed", pointers="q kv mask")


def _prepare(
    q: Tensor, kv: Tensor, mask: Tensor, heads: int, is_packed: bool = False
) -> tuple[Structure, Tensor]:
    batch, queries, d = q.shape
    sizes = (batch, queries, kv.shape[1], d, heads, torch.get_num_threads(), is_packed)
    arguments = _Attention(*sizes, *map(pointer, (q, kv, mask)))
    return arguments, floats(core().shmoe_attention_scratch(byref(arguments)))


def attention_forward(q: Tensor, kv: Tensor, mask: Tensor, heads: int) -> Tensor:
    arguments, scratch = _prepare(q, kv, mask, heads)
    out = floats(*q.shape)
    core().shmoe_attention_forward(byref(arguments), pointer(out), pointer(scratch))
    return out


def attention_backward(
    dout: Tensor, q: Tensor, kv: Tensor, mask: Tensor, heads: int
) -> tuple[Tensor, Tensor]:
    arguments, scratch = _prepare(q, kv, mask, heads)
    dq, dkv = floats(*q.shape), floats(*kv.shape)
    core().shmoe_attention_backward(byref(arguments), *map(pointer, (dout, dq, dkv, scratch)))
    return dq, dkv


def split_packed(qkv: Tensor) -> tuple[Tensor, Tensor]:
    d = qkv.shape[-1] // 3
    return qkv[..., :d], qkv[..., d:]


def packed_forward(qkv: Tensor, mask: Tensor, heads: int) -> Tensor:
    """Self-attention on qkv [B, L, 3d], which is read where it lies."""
    q, kv = split_packed(qkv)
    arguments, scratch = _prepare(q, kv, mask, heads, is_packed=True)
    out = floats(*q.shape)
    core().shmoe_attention_forward(byref(arguments), pointer(out), pointer(scratch))
    return out


def packed_backward(dout: Tensor, qkv: Tensor, mask: Tensor, heads: int) -> Tensor:
    arguments, scratch = _prepare(*split_packed(qkv), mask, heads, is_packed=True)
    dqkv = floats(*qkv.shape)
    core().shmoe_attention_backward(
        byref(arguments), *map(pointer, (dout, *split_packed(dqkv), scratch))
    )
    return dqkv
