"""The experts on the C++ core. Weights, x, y and dy are read and written in their own types."""

from __future__ import annotations

import math
from struct import Struct

import torch
from torch import Tensor

from shmoe_kernels import torch as portable
from shmoe_kernels._activation import FUNCTIONS
from shmoe_kernels.interface import (
    NO_BIASES,
    TOP_1,
    Biases,
    Gradients,
    Grouped,
    Needs,
    Options,
    activation_of,
    is_transposed,
    typed_like,
)
from shmoe_kernels.native import amx
from shmoe_kernels.native.loader import FORMATS, core, floats, packer, pointer

pack_experts = packer(sizes="d h ungated format threads", pointers="w_in w_out kept")
_pack_settings = Struct("2q 3q3d 2q 4P q").pack  # which end `Experts`: see `_describe_settings`
pack_slots = packer(sizes="n k experts", pointers="expert weights counts order")
pack_gradients = packer(sizes="", pointers="dy dx dweights dw_in dw_out")
_pack_bias_gradients = packer(sizes="", pointers="db_in db_out")  # which end `Gradients`


def expert_sizes(w_in: Tensor, w_out: Tensor) -> tuple[int, ...]:
    _, d, h = w_out.shape
    return d, h, w_in.shape[1] == h, FORMATS[w_in.dtype], torch.get_num_threads()


def _describe_settings(
    x_type: torch.dtype,
    y_type: torch.dtype,
    options: Options,
    w_in: Tensor,
    w_out: Tensor,
    transposed: tuple[bool, bool] = (False, False),
) -> bytes:
    """The options' biases are float32."""
    a = activation_of(options.activation, w_in, w_out)
    formula = (
        FUNCTIONS.index(a.function),
        a.interleaved,
        a.limit_after,
        a.limit or math.inf,
        a.alpha,
        a.offset,
    )
    addresses = [0 if t is None else t.data_ptr() for t in (*options.biases, *options.scales)]
    formats = FORMATS[x_type], FORMATS[y_type]
    return _pack_settings(*formats, *formula, *transposed, *addresses, options.may_round_tokens)


def _with_float32_biases(options: Options) -> Options:
    if options.biases is NO_BIASES:
        return options
    return options._replace(biases=Biases(*(b if b is None else b.float() for b in options.biases)))


def describe_experts(
    w_in: Tensor,
    w_out: Tensor,
    kept: Tensor | None,
    x_type: torch.dtype = torch.float32,
    y_type: torch.dtype = torch.float32,
    options: Options = TOP_1,
) -> bytes:
    pointers = w_in.data_ptr(), w_out.data_ptr(), 0 if kept is None else kept.data_ptr()
    transposed = is_transposed(w_in), is_transposed(w_out)
    settings = _describe_settings(x_type, y_type, options, w_in, w_out, transposed)
    return pack_experts(*expert_sizes(w_in, w_out), *pointers) + settings


def describe_slots(
    n: int, k: int, expert: Tensor, weights: Tensor | None, counts: Tensor, order: Tensor
) -> bytes:
    given = 0 if weights is None else weights.data_ptr()
    return pack_slots(
        n, k, counts.numel(), expert.data_ptr(), given, counts.data_ptr(), order.data_ptr()
    )


def check_slots(slots: bytes, n: int) -> None:
    if not core().shmoe_slots_in_range(slots):
        raise ValueError(f"counts and order do not describe {n} tokens")


def new_gradients(needs: Needs, *inputs: Tensor) -> list[Tensor | None]:
    """Uninitialised. The core writes the expert weights' in their own type."""
    types = torch.float32, torch.float32, inputs[2].dtype, inputs[3].dtype
    return [
        torch.empty_like(t, dtype=dtype) if needed else None
        for t, dtype, needed in zip(inputs, types, needs, strict=True)
    ]


def describe_gradients(*tensors: Tensor | None, biases: Biases = NO_BIASES) -> bytes:
    first = pack_gradients(*[pointer(t) or 0 for t in tensors])
    return first + _pack_bias_gradients(*[pointer(t) or 0 for t in biases])


def experts_forward(
    x: Tensor, index: Tensor, weights: Tensor, w_in: Tensor, w_out: Tensor, options: Options
) -> tuple[Tensor, Grouped]:
    (n, k), library, dtype = index.shape, core(), options.dtype or w_in.dtype
    if w_in.is_floating_point() and amx.takes(n * k, w_out, dtype):
        with amx.settled_types():
            return portable.experts_forward(x, index, weights, w_in, w_out, options)
    grouped = Grouped(index.new_empty(w_in.shape[0]), index.new_empty(n * k, dtype=torch.int32))
    options = _with_float32_biases(options)
    experts = describe_experts(w_in, w_out, options.kept, x.dtype, dtype, options)
    slots = describe_slots(n, k, index, weights, *grouped)
    y = torch.empty_like(x, dtype=dtype)
    scratch = floats(library.shmoe_experts_forward_scratch(experts, slots))
    library.shmoe_experts_forward(experts, slots, x.data_ptr(), y.data_ptr(), scratch.data_ptr())
    return y, grouped


def experts_backward(
    dy: Tensor,
    x: Tensor,
    index: Tensor,
    weights: Tensor,
    w_in: Tensor,
    w_out: Tensor,
    grouped: Grouped,
    needs: Needs,
    options: Options,
) -> Gradients:
    inputs, (n, k), library = (x, weights, w_in, w_out), index.shape, core()
    slots = describe_slots(n, k, index, weights, *grouped)
    check_slots(slots, n)
    if w_in.is_floating_point() and amx.takes(n * k, w_out, dy.dtype):
        with amx.settled_types():
            return portable.experts_backward(
                dy, x, index, weights, w_in, w_out, grouped, needs, options, whole_groups=True
            )
    grads = new_gradients(needs, *inputs)
    options = _with_float32_biases(options)
    experts = describe_experts(w_in, w_out, options.kept, x.dtype, dy.dtype, options)
    arguments = experts, slots, describe_gradients(dy, *grads, biases=options.bias_gradients)
    scratch = floats(library.shmoe_experts_backward_scratch(*arguments))
    library.shmoe_experts_backward(*arguments, x.data_ptr(), scratch.data_ptr())
    return typed_like(grads, *inputs)
