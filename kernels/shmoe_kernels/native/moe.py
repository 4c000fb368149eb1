"""The layer on the C++ core: routing and the experts in one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from shmoe_kernels import torch as portable
from shmoe_kernels.interface import (
    TOP_1,
    Gradients,
    Needs,
    Options,
    Routed,
    normalizes,
    typed_like,
)
from shmoe_kernels.native import amx
from shmoe_kernels.native.experts import (
    _describe_settings,
    check_slots,
    describe_experts,
    describe_gradients,
    describe_slots,
    expert_sizes,
    new_gradients,
    pack_experts,
    pack_slots,
)
from shmoe_kernels.native.loader import FORMATS, core, floats, packer, pointer

_pack_router = packer(
    sizes="d format exact normalizes is_sigmoid threads", pointers="weight probs bias"
)


def pack_router(
    d: int,
    format: int,
    exact: bool,
    normalizes: bool,
    threads: int,
    weight: int,
    probs: int,
    bias: int = 0,
    is_sigmoid: bool = False,
) -> bytes:
    return _pack_router(d, format, exact, normalizes, is_sigmoid, threads, weight, probs, bias)


def _packer_for(router: Tensor, scaled: bool, options: Options) -> Callable[..., bytes]:
    """`pack_router`, lacking only the addresses."""
    gate = not scaled, normalizes(scaled, options)
    sizes = router.shape[1], FORMATS[router.dtype], *gate, torch.get_num_threads()
    return partial(pack_router, *sizes, is_sigmoid=options.sigmoid)


def _describe(
    x: Tensor,
    y: Tensor,
    router: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    routed: Routed,
    scaled: bool,
    options: Options,
) -> tuple[bytes, bytes, bytes]:
    probs, expert, counts, order = routed
    addresses = router.data_ptr(), probs.data_ptr(), pointer(options.routing_bias) or 0
    return (
        _packer_for(router, scaled, options)(*addresses),
        describe_experts(w_in, w_out, options.kept, x.dtype, y.dtype, options),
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
    n, experts, library = x.shape[0], router.shape[0], core()
    dtype = options.dtype or w_in.dtype
    if amx.takes(n * options.top_k, w_out, dtype):
        with amx.settled_types():
            return portable.moe_forward(x, router, w_in, w_out, mask, scaled, options)
    routed = Routed(
        floats(n, experts),
        x.new_empty(n * options.top_k, dtype=torch.int64),
        x.new_empty(experts, dtype=torch.int64),
        x.new_empty(n * options.top_k, dtype=torch.int32),
    )
    y = torch.empty_like(x, dtype=dtype)
    layer = _describe(x, y, router, w_in, w_out, routed, scaled, options)
    scratch = floats(library.shmoe_moe_forward_scratch(*layer))
    library.shmoe_moe_forward(*layer, x.data_ptr(), pointer(mask), y.data_ptr(), scratch.data_ptr())
    return y, routed


class Inference:
    """`moe_forward` for tensors like these, on this build and thread count.

    x may have any leading dimensions. It gives y, probs and counts; the slots stay in the scratch.
    """

    def __init__(
        self, x: Tensor, router: Tensor, w_in: Tensor, w_out: Tensor, scaled: bool, options: Options
    ) -> None:
        (self.experts, d), k, library = router.shape, options.top_k, core()
        self.n, self.run = x.numel() // d, library.shmoe_moe_forward
        self.router = _packer_for(router, scaled, options)
        self.weights = partial(pack_experts, *expert_sizes(w_in, w_out))
        self.formats = _describe_settings(x.dtype, x.dtype, options, w_in, w_out)
        self.slots = partial(pack_slots, self.n, k, self.experts)
        sizes = self.router(0, 0, 0), self.weights(0, 0, 0) + self.formats, self.slots(0, 0, 0, 0)
        self.expert_at = 4 * library.shmoe_moe_forward_scratch(*sizes)  # bytes into the scratch
        self.order_at = self.expert_at + 8 * self.n * k
        self.floats = self.order_at // 4 + self.n * k

    def __call__(
        self,
        x: Tensor,
        router: Tensor,
        w_in: Tensor,
        w_out: Tensor,
        mask: Tensor | None,
        bias: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        x = x.contiguous()
        router, w_in, w_out = router.contiguous(), w_in.contiguous(), w_out.contiguous()
        y, probs = torch.empty_like(x), x.new_empty(self.n, self.experts, dtype=torch.float32)
        counts = x.new_empty(self.experts, dtype=torch.int64)
        scratch = probs.new_empty(self.floats)
        start = scratch.data_ptr()
        self.run(
            self.router(router.data_ptr(), probs.data_ptr(), pointer(bias) or 0),
            self.weights(w_in.data_ptr(), w_out.data_ptr(), 0) + self.formats,
            self.slots(start + self.expert_at, 0, counts.data_ptr(), start + self.order_at),
            x.data_ptr(),
            pointer(mask),
            y.data_ptr(),
            start,
        )
        return y, probs, counts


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
    layer = _describe(x, dy, router, w_in, w_out, routed, scaled, options)
    check_slots(layer[2], len(x))
    if amx.takes(len(x) * options.top_k, w_out, dy.dtype):
        with amx.settled_types():
            return portable.moe_backward(
                dy, dprobs, *inputs, routed, scaled, needs, options, whole_groups=True
            )
    dx, drouter, dw_in, dw_out = grads = new_gradients(needs, *inputs)
    arguments = *layer, describe_gradients(dy, dx, None, dw_in, dw_out)
    scratch = floats(library.shmoe_moe_backward_scratch(*arguments))
    library.shmoe_moe_backward(*arguments, *map(pointer, (x, dprobs, drouter, scratch)))
    return typed_like(grads, *inputs)
