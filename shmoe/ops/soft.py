"""The soft gate, which runs every expert, in plain PyTorch."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from shmoe.ops.call_checks import check_call
from shmoe_kernels.call import Call, Results, Router
from shmoe_kernels.formats import Adapter
from shmoe_kernels.interface import accumulator
from shmoe_kernels.torch import activations
from shmoe_kernels.torch.moe import best_of, count


def _low_rank(adapter: Adapter, shrink: str, inputs: Tensor, expand: str) -> Tensor:
    low = torch.einsum(shrink, inputs, adapter.a.to(inputs.dtype))
    return torch.einsum(expand, low * adapter.scaling, adapter.b.to(inputs.dtype))


def run(call: Call) -> Results:
    """y = sum_e p_e f_e(x). The counts and the choices are those of a sparse gate."""
    check_call(call)
    router = cast(Router, call.routing)
    (experts, d, h), wide, mask = call.w_out.shape, accumulator(call.x), router.mask
    w_in, w_out = (matrices.dequantize().to(call.dtype) for matrices in (call.w_in, call.w_out))
    x = call.x.reshape(-1, d)
    kept = torch.ones_like(x[:, :1], dtype=torch.bool) if mask is None else mask.reshape(-1, 1)
    x = torch.where(kept, x, 0)
    with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
        probs = (x.to(wide) @ router.weight.to(wide).T).softmax(-1) * kept
        x = x.to(call.dtype)
        pre = (x @ w_in.flatten(0, 1).T).unflatten(1, w_in.shape[:2])
        if call.w_in.adapter is not None:
            pre = pre + _low_rank(call.w_in.adapter, "ni,eri->ner", x, "ner,ero->neo")
        hidden = (activations.apply(pre, call.activation) * probs[..., None]).to(pre.dtype)
        y = hidden.reshape(*call.x.shape[:-1], experts * h) @ w_out.mT.flatten(0, 1)
        if call.w_out.adapter is not None:
            y = y + _low_rank(call.w_out.adapter, "nei,eri->ner", hidden, "ner,ero->no").view_as(y)
    expert = torch.where(kept, best_of(probs, call.top_k), -1).flatten()
    return Results(y, probs, count(expert, experts), expert, None, None)
