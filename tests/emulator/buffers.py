"""Holds each pointer of a program's run to the buffer that its plan meant."""

import ctypes
import itertools

import numpy as np

from shmoe_kernels.triton.launch import Buffer
from tests.emulator.ptx import Region

# The caller allocates these, and a kernel writes them.
FILLED_INPUTS = {("project_up", "kept"), ("bias_gradient", "out")}


def _extent(tensor):
    """The bytes from its first element to the end of its last."""
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.itemsize if tensor.numel() else 0


class Buffers:
    """Learns each buffer's address from the first launch that takes it."""

    def __init__(self, program, tensors):
        self.program, self.launches = program, iter(program.launches)
        self.given = dict(zip(program.inputs, tensors, strict=True))
        self.regions, self.written = {}, {}

    def regions_of(self, addresses):
        """For the next launch. Triton adds pointers of its own after the kernel's."""
        launch, regions = next(self.launches), []
        named = [(name, b) for name, b in launch.arguments.items() if type(b) is Buffer]
        for (name, buffer), address in zip(named, addresses[: len(named)], strict=True):
            if buffer not in self.regions:
                is_filled = (launch.kernel.__name__, name) in FILLED_INPUTS
                self.regions[buffer] = self._new_region(buffer, address, is_filled)
            assert self.regions[buffer].start == address, f"{name} has another's address"
            assert not buffer.aligned or address % 16 == 0, f"{name} is not aligned"
            regions.append(self.regions[buffer])
        return regions

    def _new_region(self, buffer, address, is_filled):
        if buffer.source is not None:  # a copy, which torch has made
            return Region(address, buffer.nbytes)
        if (tensor := self.given.get(buffer)) is not None and not is_filled:
            return Region(tensor.data_ptr(), _extent(tensor))
        ctypes.memset(address, 0xFF, buffer.nbytes)  # NaN
        self.written[buffer] = np.zeros(buffer.nbytes, np.uint8)
        return Region(address, buffer.nbytes, self.written[buffer].ctypes.data)

    def faults(self, results):
        """Of the finished run."""
        for a, b in itertools.permutations(self.regions.values(), 2):
            if (a.written or b.written) and b.size and a.start <= b.start < a.start + a.size:
                yield "two buffers overlap"
        for i, (buffer, result) in enumerate(zip(self.program.results, results, strict=True)):
            if buffer in self.written and not self.written[buffer].all():
                yield f"result {i} is not all written"
            if buffer in self.written and self.regions[buffer].start != result.data_ptr():
                yield f"result {i} was written elsewhere"


def check_scratch(program):
    """A direct run cuts its scratch buffers from one block."""
    ends = (at + b.nbytes for at, b in zip(program.offsets, program.scratch, strict=True))
    assert max(ends, default=0) <= program.scratch_bytes, "the scratch is too small"
