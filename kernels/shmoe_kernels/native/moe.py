"""The Top-1 layer on the C++ core. Half types are widened to float32 on the way in."""

from __future__ import annotations

from ctypes import Structure, byref

import torch
from torch import Tensor

from shmoe_kernels.interface import Gradients, Needs, Routed, is_gelu
from shmoe_kernels.native.loader import core, floats, pointer, struct

_Layer = struct(sizes="n d h experts gelu scaled threads", pointers="router w_in w_out")
_Routing = struct(pointers="probs expert counts order")
_Gradients = struct(pointers="dy dprobs dx drouter dw_in dw_out")


def _layer(x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, scaled: bool) -> Structure:
    experts, d, h = w_out.shape
    sizes = (x.shape[0], d, h, experts, is_gelu(w_in, w_out), scaled, torch.get_num_threads())
    return _Layer(*sizes, router.data_ptr(), w_in.data_ptr(), w_out.data_ptr())


def moe_forward(
    x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, mask: Tensor | None, scaled: bool
) -> tuple[Tensor, Routed]:
    dtype, n, experts, library = w_in.dtype, x.shape[0], router.shape[0], core()
    x, router, w_in, w_out = x.float(), router.float(), w_in.float(), w_out.float()
    layer = byref(_layer(x, router, w_in, w_out, scaled))
    y, scratch = torch.empty_like(x), x.new_empty(library.shmoe_moe_forward_scratch(layer))
    routed = Routed(
        x.new_empty(n, experts),
        x.new_empty(n, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n, dtype=torch.int32),
    )
    routing = byref(_Routing(*map(pointer, routed)))
    library.shmoe_moe_forward(
        layer, x.data_ptr(), pointer(mask), y.data_ptr(), routing, scratch.data_ptr()
    )
    return y if dtype == y.dtype else y.to(dtype), routed


def moe_backward(
    dy: Tensor,
    dprobs: Tensor | None,
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    needs: Needs,
) -> Gradients:
    inputs, library = (x, router, w_in, w_out), core()
    dy, x, router, w_in, w_out = (t.float() for t in (dy, *inputs))
    layer = byref(_layer(x, router, w_in, w_out, scaled))
    routing = byref(_Routing(*map(pointer, routed)))
    if not library.shmoe_routing_in_range(layer, routing):
        raise ValueError(f"counts and order do not describe {len(x)} tokens")
    grads = [floats(*t.shape) if needed else None for t, needed in zip(inputs, needs, strict=True)]
    gradients = byref(_Gradients(*map(pointer, (dy, dprobs, *grads))))
    scratch = floats(library.shmoe_moe_backward_scratch(layer))
    library.shmoe_moe_backward(layer, x.data_ptr(), routing, gradients, scratch.data_ptr())
    dx, drouter, dw_in, dw_out = (
        None if grad is None else grad.to(t.dtype) for grad, t in zip(grads, inputs, strict=True)
    )
    return dx, drouter, dw_in, dw_out
