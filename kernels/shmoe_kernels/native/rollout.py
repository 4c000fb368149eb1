"""The decoder's autoregressive loop on the C++ core, in float32."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import byref
from functools import partial
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.interface import Kernel, weight_shapes
from shmoe_kernels.native.loader import core, floats, pointer, struct

_Rollout = struct(
    sizes="batch steps keys d heads hidden threads",
    pointers=f"known kv mask last scale forced {' '.join(weight_shapes(0, 0))} previous raw",
)


def _rollout(heads: int, hidden: int, tensors: Sequence[Any]) -> tuple[Tensor, Tensor]:
    known, kv, mask, last, scale, forced, *weights = tensors
    known, kv, last, scale, *weights = (t.float() for t in (known, kv, last, scale, *weights))
    forced = None if forced is None else forced.float()
    batch, steps, d = known.shape
    previous, raw = floats(batch, steps), floats(batch, steps, 3)
    sizes = (batch, steps, kv.shape[1], d, heads, hidden, torch.get_num_threads())
    tensors = (known, kv, mask, last, scale, forced, *weights, previous, raw)
    arguments = byref(_Rollout(*sizes, *map(pointer, tensors)))
    scratch = floats(core().shmoe_rollout_scratch(arguments))
    core().shmoe_rollout(arguments, pointer(scratch))
    return previous, raw


def prepare_rollout(heads: int, hidden: int) -> Kernel:
    return partial(_rollout, heads, hidden)
