"""One matrix against tokens, on the experts' kernels."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import CDLL
from typing import Any

import torch
from torch import Tensor

from shmoe_kernels.formats import Matrices
from shmoe_kernels.interface import Kernel
from shmoe_kernels.native.loader import core
from shmoe_kernels.native.scratch import scratch_for
from shmoe_kernels.native.structs import projection_packer


def prepare_projection(x: Tensor, matrix: Matrices, dtype: torch.dtype) -> Kernel:
    pack, shape = projection_packer(x, matrix, dtype), (*x.shape[:-1], matrix.shape[1])
    sizes: dict[tuple[CDLL, int], int] = {}  # of the scratch, by the build and the threads

    def run(tensors: Sequence[Any]) -> Sequence[Any]:
        x, data, scales, bias = tensors
        library, threads = core(), torch.get_num_threads()
        if (size := sizes.get((library, threads))) is None:
            size = library.shmoe_projection_scratch(pack(threads, data.data_ptr(), 0, 0, 0, 0, 0))
            sizes[library, threads] = size
        scratch, y = scratch_for(size), x.new_empty(size=shape, dtype=dtype)
        bias = None if bias is None else bias.float()
        weights = data.data_ptr(), scales.data_ptr(), 0 if bias is None else bias.data_ptr()
        library.shmoe_projection(
            pack(threads, *weights, x.data_ptr(), y.data_ptr(), scratch.data_ptr())
        )
        return (y,)

    return run
