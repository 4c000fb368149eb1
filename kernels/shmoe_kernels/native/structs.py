"""A call as the C++ core's structs. Weights, x, y and dy keep their own types."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from struct import Struct
from typing import Any

from shmoe_kernels._activation import FUNCTIONS
from shmoe_kernels.call import Call, Router
from shmoe_kernels.formats import Float, Format, Int8
from shmoe_kernels.interface import UnknownFormatError
from shmoe_kernels.native.loader import TYPES, packer

INT8 = 3  # follows the float types in formats.h
# For each format, the `Format` of formats.h that reads its matrices, and whether the tokens may be
# rounded to int8.
READERS: dict[type[Format], Callable[[Any], tuple[int, bool]]] = {
    Float: lambda matrices: (TYPES[matrices.data.dtype], False),
    Int8: lambda matrices: (INT8, matrices.format.may_round_tokens),
}

pack_gradients = packer(sizes="", pointers="dy dx dweights dw_in dw_out db_in db_out")
# The runs of `Call`'s fields that calls of one kind share, and the whole of it.
_ROUTER, _SIZES, _SETTINGS, _SLOTS = map(Struct, ("6q", "4q", "2q 3q3d 2q", "4q"))
_pack_call = Struct(
    f"{_ROUTER.size}s q 3P  {_SIZES.size}s q 3P {_SETTINGS.size}s 4P  {_SLOTS.size}s 4P  4P"
).pack


class Description:
    """Of calls of one kind."""

    def __init__(self, call: Call) -> None:
        routing, w_in, w_out, a = call.routing, call.w_in, call.w_out, call.activation
        experts, d, h = w_out.shape
        if (read := READERS.get(type(w_in.format))) is None:
            raise UnknownFormatError(f"it has no reader for {w_in.format.name} weights")
        (format, first_rounds), (_, second_rounds) = read(w_in), read(w_out)
        function, limit = FUNCTIONS.index(a.function), a.limit or math.inf
        formula = function, a.interleaved, a.limit_after, limit, a.alpha, a.offset
        layout = w_in.transposed, w_out.transposed
        self.is_routed, self.router = isinstance(routing, Router), bytes(_ROUTER.size)
        if isinstance(routing, Router):
            gate = routing.gate.is_exact, routing.gate.normalizes, routing.gate.score == "sigmoid"
            self.router = _ROUTER.pack(True, d, TYPES[routing.weight.dtype], *gate)
        self.sizes = _SIZES.pack(d, h, not a.gated, format)
        self.settings = _SETTINGS.pack(TYPES[call.x.dtype], TYPES[call.dtype], *formula, *layout)
        self.slots = _SLOTS.pack(first_rounds and second_rounds, call.tokens, call.top_k, experts)

    def pack(
        self, tensors: Sequence[Any], threads: int, results: Sequence[int], scratch: int = 0
    ) -> bytes:
        """From the call's `TENSORS`, whose biases are float32, and the addresses of its `Results`.
        The caller keeps them alive until the core returns."""
        x, router, w_in, w_out, b_in, b_out, s_in, s_out, index, routing_bias, mask = tensors
        y, probs, counts, expert, order, kept = results
        return _pack_call(
            self.router,
            threads,
            router.data_ptr() if index is None else 0,
            probs,
            0 if routing_bias is None else routing_bias.data_ptr(),
            self.sizes,
            threads,
            w_in.data_ptr(),
            w_out.data_ptr(),
            kept,
            self.settings,
            0 if b_in is None else b_in.data_ptr(),
            0 if b_out is None else b_out.data_ptr(),
            0 if s_in is None else s_in.data_ptr(),
            0 if s_out is None else s_out.data_ptr(),
            self.slots,
            expert if index is None else index.data_ptr(),
            0 if index is None else router.data_ptr(),
            counts,
            order,
            x.data_ptr(),
            0 if mask is None else mask.data_ptr(),
            y,
            scratch,
        )
