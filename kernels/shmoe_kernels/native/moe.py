"""The layer on the C++ core: routing and the experts in one call."""

from __future__ import annotations

from ctypes import byref
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.interface import (
    TOP_1,
    Gradients,
    Needs,
    Options,
    Routed,
    normalizes,
    typed_like,
)
from shmoe_kernels.native.experts import (
    check_slots,
    describe_experts,
    describe_gradients,
    describe_slots,
    new_gradients,
)
from shmoe_kernels.native.loader import FORMATS, core, floats, pointer, struct

_Router = struct(sizes="d format exact normalizes threads", pointers="weight probs")


def _describe(
    router: Tensor, w_in: Tensor, w_out: Tensor, routed: Routed, scaled: bool, options: Options
) -> tuple[Any, Any, Any]:
    probs, expert, counts, order = routed
    gate = not scaled, normalizes(scaled, options)
    sizes = router.shape[1], FORMATS[router.dtype], *gate, torch.get_num_threads()
    return (
        byref(_Router(*sizes, router.data_ptr(), probs.data_ptr())),
        describe_experts(w_in, w_out, options.kept),
        describe_slots(probs.shape[0], options.top_k, expert, None, counts, order),
    )


def moe_forward(
    x: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    mask: Tensor | None,
    scaled: bool,
    options: Options = TOP_1,
) -> tuple[Tensor, Routed]:
    n, experts, library, x = x.shape[0], router.shape[0], core(), x.float()
    routed = Routed(
        x.new_empty(n, experts),
        x.new_empty(n * options.top_k, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n * options.top_k, dtype=torch.int32),
    )
    layer = _describe(router, w_in, w_out, routed, scaled, options)
    y, scratch = torch.empty_like(x), x.new_empty(library.shmoe_moe_forward_scratch(*layer))
    library.shmoe_moe_forward(*layer, x.data_ptr(), pointer(mask), y.data_ptr(), scratch.data_ptr())
    dtype = options.dtype or w_in.dtype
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
    options: Options = TOP_1,
) -> Gradients:
    inputs, library = (x, router, w_in, w_out), core()
    layer = _describe(router, w_in, w_out, routed, scaled, options)
    check_slots(layer[2], len(x))
    dy, x = dy.float(), x.float()
    dx, drouter, dw_in, dw_out = grads = new_gradients(needs, *inputs)
    arguments = *layer, describe_gradients(dy, dx, None, dw_in, dw_out)
    scratch = floats(library.shmoe_moe_backward_scratch(*arguments))
    library.shmoe_moe_backward(*arguments, *map(pointer, (x, dprobs, drouter, scratch)))
    return typed_like(grads, *inputs)
