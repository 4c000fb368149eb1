"""A call as the C++ core's structs. Weights, x, y and dy keep their own types."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from struct import Struct
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels._activation import FUNCTIONS
from shmoe_kernels.call import Call, Needs, Router
from shmoe_kernels.formats import FP8, MXFP4, Float, Format, Int4, Int8, Matrices
from shmoe_kernels.interface import UnknownFormatError
from shmoe_kernels.native.loader import TYPES

INT8, E8M0 = 3, 4  # they follow the float types in formats.h
# For each format, the `Format` of formats.h that reads its matrices.
READERS: dict[type[Format], Callable[[Any], int]] = {
    Float: lambda matrices: TYPES[matrices.data.dtype],
    Int8: lambda _: INT8,
    MXFP4: lambda _: 5,
    Int4: lambda _: 6,
    FP8: lambda _: 7,
}

# `Gradients` in backward_tile.h: dy, those of `Needs`, and two places that the core fills.
pack_gradients = Struct(f"P {len(Needs._fields)}P 16x").pack
# The runs of `Call`'s fields that calls of one kind share, and the whole of it.
_ROUTER, _SIZES, _SETTINGS, _CODES, _SLOTS = map(Struct, ("8q", "4q", "2q 3q3d 2q", "6q q", "3q"))
_ADAPTER = Struct("q d P4q P4q")
_pack_call = Struct(
    f"{_ROUTER.size}s q 4P  {_SIZES.size}s q 3P {_SETTINGS.size}s 4P {_CODES.size}s"
    f"{_ADAPTER.size}s {_ADAPTER.size}s 16x  {_SLOTS.size}s 4P  4P"
).pack


def _adapter(a: Tensor, b: Tensor, scaling: Any) -> bytes:
    """`Adapter` in experts.h."""
    first, second = ((t.data_ptr(), TYPES[t.dtype], *t.stride()) for t in (a, b))
    return _ADAPTER.pack(a.shape[1], scaling, *first, *second)


def _scaling(matrices: Matrices) -> tuple[int, int, int]:
    """`Scaling` in codes.h."""
    _, rows, columns = matrices.format.shape(matrices.data)
    of_scales = 0 if matrices.scales is None else TYPES.get(matrices.scales.dtype, E8M0)
    return of_scales, *matrices.format.group_in(rows, columns)


def _format(matrices: Matrices) -> int:
    if (read := READERS.get(type(matrices.format))) is None:
        raise UnknownFormatError(f"it has no reader for {matrices.format.name} weights")
    return read(matrices)


def projection_packer(x: Tensor, matrix: Matrices, dtype: torch.dtype) -> Callable[..., bytes]:
    """`Projection` in projection.h, from the threads and the addresses."""
    _, outputs, inputs = matrix.shape
    sizes = x.numel() // inputs, inputs, outputs, TYPES[x.dtype], TYPES[dtype]
    layout = _format(matrix), matrix.transposed, matrix.format.may_round_tokens, *_scaling(matrix)
    return functools.partial(Struct("88s q 6P").pack, Struct("11q").pack(*sizes, *layout))


class Description:
    """Of calls of one kind."""

    def __init__(self, call: Call) -> None:
        routing, w_in, w_out, a = call.routing, call.w_in, call.w_out, call.activation
        experts, d, h = w_out.shape
        function, limit = FUNCTIONS.index(a.function), a.limit or math.inf
        formula = function, a.interleaved, a.limit_after, limit, a.alpha, a.offset
        layout = w_in.transposed, w_out.transposed
        self.is_routed, self.router = isinstance(routing, Router), bytes(_ROUTER.size)
        if isinstance(routing, Router):
            gate = routing.gate
            scoring = gate.is_exact, gate.normalizes, gate.score == "sigmoid"
            groups = gate.num_groups, gate.top_groups
            self.router = _ROUTER.pack(True, d, TYPES[routing.weight.dtype], *scoring, *groups)
        self.sizes = _SIZES.pack(d, h, not a.gated, _format(w_in))
        self.settings = _SETTINGS.pack(TYPES[call.x.dtype], TYPES[call.dtype], *formula, *layout)
        rounds = w_in.format.may_round_tokens and w_out.format.may_round_tokens
        self.codes = _CODES.pack(*_scaling(w_in), *_scaling(w_out), rounds)
        self.slots = _SLOTS.pack(call.tokens, call.top_k, experts)
        self.scalings = [m.adapter and m.adapter.scaling for m in (w_in, w_out)]

    def pack(
        self, tensors: Sequence[Any], threads: int, results: Sequence[int], scratch: int = 0
    ) -> bytes:
        """From the call's `TENSORS`, whose biases are float32, and the addresses of its `Results`.
        The caller keeps them alive until the core returns."""
        x, router, w_in, w_out, b_in, b_out, in_a, in_b, out_a, out_b, *others = tensors
        s_in, s_out, index, routing_bias, mask = others
        y, probs, counts, expert, order, kept = results
        is_routed, given = self.is_routed, 0 if index is None else index.data_ptr()
        return _pack_call(
            self.router,
            threads,
            router.data_ptr() if is_routed else 0,
            probs,
            0 if routing_bias is None else routing_bias.data_ptr(),
            given,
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
            self.codes,
            b"" if in_a is None else _adapter(in_a, in_b, self.scalings[0]),  # padded with zeros
            b"" if out_a is None else _adapter(out_a, out_b, self.scalings[1]),
            self.slots,
            expert if is_routed else given,
            0 if is_routed else router.data_ptr(),
            counts,
            order,
            x.data_ptr(),
            0 if mask is None else mask.data_ptr(),
            y,
            scratch,
        )
