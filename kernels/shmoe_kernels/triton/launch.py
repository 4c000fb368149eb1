"""Launches as data. A planner sees no tensor, so its plan serves every call of the same kind."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
import triton

INTERPRETED = bool(triton.knobs.runtime.interpret)
ALL_REGISTERS = 255  # that a thread can have on NVIDIA


class Target(NamedTuple):
    """What the choice of tiles depends on."""

    shared: int  # bytes of shared memory that one program may use
    processors: int
    half_cores: bool = True  # whether Triton runs half-type matmuls on tensor cores
    tf32: bool = False
    architecture: str = "sm_80"  # or an AMD one, such as "gfx942"

    @property
    def is_nvidia(self) -> bool:
        return self.architecture.startswith("sm_")

    @property
    def has_tensor_memory(self) -> bool:
        """Blackwell's large chips: sm_100 to sm_110, and not sm_120."""
        return self.is_nvidia and 100 <= int(self.architecture[3:]) < 120


class Buffer:
    """Stands for a tensor. One that is neither an input, a copy nor a result is scratch."""

    __slots__ = ("aligned", "dtype", "shape", "source")

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        aligned: bool = True,
        source: Buffer | None = None,
    ) -> None:
        self.shape, self.dtype = shape, dtype
        self.aligned = aligned  # to 16 bytes, which Triton compiles for
        self.source = source  # the input of which it is a copy

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def new_like(self) -> Buffer:
        return Buffer(self.shape, self.dtype)

    def as_operand(self, dtype: torch.dtype | None = None) -> Buffer:
        """Itself, or an aligned copy in `dtype`. Unaligned loads would slow a whole matmul."""
        dtype = dtype or self.dtype
        suits = self.aligned and dtype == self.dtype
        return self if suits else Buffer(self.shape, dtype, source=self)


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]  # in the kernel's order
    warps: int = 4
    stages: int = 2
    # A thread's, on NVIDIA. Left to itself, the assembler may take a few too many for another
    # program to fit on a processor, or spill a few to fit one.
    registers: int | None = None

    @property
    def options(self) -> dict[str, int]:
        options = {"num_warps": self.warps, "num_stages": self.stages}
        return options if self.registers is None else options | {"maxnreg": self.registers}


# What a planner returns: its launches, and the results that the caller gets as tensors.
Planned = tuple[list[Launch], tuple[Buffer | None, ...]]


# Triton's own two are built for kernels, and take microseconds on the host.
def cdiv(size: int, block: int) -> int:
    return -(-size // block)


def next_power_of_2(size: int) -> int:
    return 1 << max(0, size - 1).bit_length()
