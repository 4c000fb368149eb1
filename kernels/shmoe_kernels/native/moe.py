"""The experts on the C++ core, with any routing in the same call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import CDLL
from typing import Any

import torch

from shmoe_kernels.call import TENSORS, Backward, Call, Keep, Needs, Results
from shmoe_kernels.interface import Kernel, result_kinds, typed_like
from shmoe_kernels.native.loader import addresses, core, floats
from shmoe_kernels.native.scratch import scratch_for
from shmoe_kernels.native.structs import Description, pack_gradients

BIASES = TENSORS.index("b_in"), TENSORS.index("b_out")


def _with_float32_biases(tensors: Sequence[Any]) -> list[Any]:
    return [t.float() if i in BIASES and t is not None else t for i, t in enumerate(tensors)]


class _Forward:
    """Slots that are not kept lie before the core's scratch, which saves their allocations."""

    def __init__(self, call: Call, keep: Keep) -> None:
        self.description, self.keep, self.dtype = Description(call), keep, call.dtype
        self.has_biases = call.w_in.bias is not None or call.w_out.bias is not None
        _, probs, *self.of_saved = result_kinds(call, keep)
        self.of_probs, slots = probs and probs[0], call.tokens * call.top_k
        self.expert_at = 8 * call.w_in.shape[0]  # in bytes, after the counts
        self.order_at = self.expert_at + 8 * slots
        self.core_at = math.ceil((self.order_at + 4 * slots) / 64) * 64
        self.scratch: dict[tuple[CDLL, int], int] = {}  # floats, by the build and the threads

    def _size_scratch(self, tensors: Sequence[Any], library: CDLL, threads: int) -> int:
        packed = self.description.pack(tensors, threads, [0] * len(Results._fields))
        size = self.core_at // 4 + int(library.shmoe_forward_scratch(packed))
        self.scratch[library, threads] = size
        return size

    def run(self, tensors: Sequence[Any]) -> Sequence[Any]:
        if self.has_biases:
            tensors = _with_float32_biases(tensors)
        library, threads, x = core(), torch.get_num_threads(), tensors[0]
        size = self.scratch.get((library, threads)) or self._size_scratch(tensors, library, threads)
        scratch = scratch_for(size)
        start = scratch.data_ptr()
        y = torch.empty_like(x) if x.dtype is self.dtype else torch.empty_like(x, dtype=self.dtype)
        probs = x.new_empty(size=self.of_probs, dtype=torch.float32) if self.of_probs else None
        if self.keep == "nothing":
            results: Sequence[Any] = y, probs, None, None, None, None
            scores = 0 if probs is None else probs.data_ptr()
            places = [y.data_ptr(), scores, start, start + self.expert_at, start + self.order_at, 0]
        else:
            saved = [kind and x.new_empty(size=kind[0], dtype=kind[1]) for kind in self.of_saved]
            results = y, probs, *saved
            places = addresses(results)
        library.shmoe_forward(self.description.pack(tensors, threads, places, start + self.core_at))
        return results


class _Backward:
    def __init__(self, call: Call, needs: Needs) -> None:
        self.description, self.needs, self.tokens = Description(call), needs, call.tokens

    def _new_gradients(self, tensors: Sequence[Any]) -> list[Any]:
        """Uninitialised. The core writes the matrices' in their own type."""
        triples = zip(TENSORS, tensors, self.needs, strict=False)
        return [
            t.new_empty(t.shape, dtype=t.dtype if name in ("w_in", "w_out") else torch.float32)
            if needed
            else None
            for name, t, needed in triples
        ]

    def run(self, tensors: Sequence[Any]) -> Sequence[Any]:
        library, own = core(), _with_float32_biases(tensors[: len(TENSORS)])
        dy, dprobs, *saved = addresses(Backward.among(tensors))
        packed = self.description.pack(own, torch.get_num_threads(), [0, *saved])
        if not library.shmoe_slots_in_range(packed):
            raise ValueError(f"counts and order do not describe {self.tokens} tokens")

        grads = self._new_gradients(tensors)
        dx, drouter, *others = addresses(grads)
        outputs = pack_gradients(dy, dx, 0 if self.description.is_routed else drouter, *others)
        scratch = floats(library.shmoe_backward_scratch(packed, outputs))
        library.shmoe_backward(packed, outputs, dprobs, drouter, scratch.data_ptr())
        return typed_like(grads, tensors)


def prepare_forward(call: Call, keep: Keep) -> Kernel:
    return _Forward(call, keep).run


def prepare_backward(call: Call, needs: Needs) -> Kernel:
    return _Backward(call, needs).run
