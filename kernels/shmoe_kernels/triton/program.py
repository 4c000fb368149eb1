"""Runs plans. Each is made once for a kind of call, whose compiled kernels outlive it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter, or_
from typing import Any

import torch

from shmoe_kernels.triton import driver
from shmoe_kernels.triton.launch import Buffer, Planned, cdiv

# Takes a Target, a list with a Buffer or None for each tensor, and the settings.
Planner = Callable[..., Planned]
SCRATCH_ALIGNMENT = 256


class Program:
    """A plan with its compiled kernels.

    A direct run allocates the results and one block of scratch, and lists each buffer's address and
    the constants in a table. Each launch picks its arguments from that table.
    """

    def __init__(
        self, inputs: list[Buffer | None], planned: Planned, gpu: int | None, is_direct: bool = True
    ) -> None:
        launches, self.results = planned
        self.inputs, self.gpu, self.is_direct = inputs, gpu, is_direct
        self.launches = [launch for launch in launches if launch.programs]
        values = (value for launch in self.launches for value in launch.arguments.values())
        given = {*inputs, *self.results}
        own = dict.fromkeys(v for v in values if type(v) is Buffer and v not in given)
        self.copies = [(b, inputs.index(b.source)) for b in own if b.source is not None]
        self.scratch = [buffer for buffer in own if buffer.source is None]
        self.compiled: list[Any] | None = None
        self.calls: list[tuple[Callable[..., None], int, tuple[Any, ...], itemgetter]] = []

    def _bind(self, compiled: list[Any]) -> None:
        """Prepares direct runs."""
        self.offsets, self.scratch_bytes = [], 0
        for buffer in self.scratch:
            self.offsets.append(self.scratch_bytes)
            self.scratch_bytes += cdiv(buffer.nbytes, SCRATCH_ALIGNMENT) * SCRATCH_ALIGNMENT
        buffers = [*self.inputs, *self.results, *(b for b, _ in self.copies), *self.scratch]
        places = {buffer: i for i, buffer in enumerate(buffers)}
        constants: list[Any] = []
        calls = []
        for launch, kernel in zip(self.launches, compiled, strict=True):
            values = launch.arguments.values()
            picks = [
                places[value] if type(value) is Buffer else at
                for at, value in enumerate(values, len(buffers) + len(constants))
            ]
            constants += values
            launcher, settings = driver.bare_call(kernel)
            calls.append((launcher, launch.programs, settings, itemgetter(*picks)))
        self.constants, self.compiled = constants, compiled
        self.calls = calls  # last, as another thread may be about to run

    def run_directly(self, tensors: Sequence[Any], addresses: list[int]) -> list[Any]:
        new = tensors[0].new_empty  # it parses `size=` in a third of a positional shape's time
        results = [None if b is None else new(size=b.shape, dtype=b.dtype) for b in self.results]
        table = addresses + [0 if t is None else t.data_ptr() for t in results]
        if self.copies:
            copies = [tensors[at].to(buffer.dtype, copy=True) for buffer, at in self.copies]
            table += [t.data_ptr() for t in copies]
        if self.scratch:  # torch hands freed memory only to later work on the same stream
            scratch = new(size=(self.scratch_bytes,), dtype=torch.uint8)
            start = scratch.data_ptr()
            table += [start + offset for offset in self.offsets]
        table += self.constants
        stream = driver.current_stream(self.gpu)
        for launcher, programs, settings, pick in self.calls:
            launcher(programs, 1, 1, stream, *settings, pick(table))
        return results

    def _on_tensors(self, tensors: Sequence[Any]) -> tuple[list[list[Any]], list[Any]]:
        """Each launch's arguments and the results, with a tensor for each buffer."""
        new = tensors[0].new_empty
        found = dict(zip(self.inputs, tensors, strict=True))
        found |= {buffer: tensors[at].to(buffer.dtype, copy=True) for buffer, at in self.copies}
        found |= {b: new(size=b.shape, dtype=b.dtype) for b in (*self.results, *self.scratch) if b}
        arguments = [
            [found[v] if type(v) is Buffer else v for v in launch.arguments.values()]
            for launch in self.launches
        ]
        return arguments, [b and found[b] for b in self.results]

    def run_ordinarily(self, tensors: Sequence[Any]) -> list[Any]:
        """The first run compiles every kernel before it launches one."""
        arguments, results = self._on_tensors(tensors)
        calls = list(zip(self.launches, arguments, strict=True))
        if self.compiled is None:
            self.compiled = [driver.compile_launch(a, self.gpu, values) for a, values in calls]
        for launch, values in calls:
            driver.launch_ordinarily(launch, values)
        return results

    def try_to_bind(self) -> bool:
        """Whether it can run directly. The next ordinary run compiles any kernel that it lacks."""
        if not self.is_direct:
            return False
        compiled = [driver.find_compiled(launch, self.gpu) for launch in self.launches]
        if None in compiled:
            self.compiled = None
            return False
        self._bind(compiled)
        return True


class Launcher:
    """The kernel of one kind of call. It runs on the first tensor's device and its stream."""

    def __init__(self, planner: Planner, *settings: Any) -> None:
        self.planner, self.settings = planner, settings
        self.programs: dict[tuple[Any, ...], Program] = {}  # by all else that a plan depends on

    def _plan(self, tensors: Sequence[Any], gpu: int | None, layout: tuple[Any, ...]) -> Program:
        target = driver.target_of(gpu, driver.allows_tf32())
        buffers = [
            None if t is None else Buffer(t.shape, t.dtype, t.data_ptr() % 16 == 0) for t in tensors
        ]
        planned = self.planner(target, buffers, *self.settings, *layout)
        return Program(buffers, planned, gpu, driver.launches_directly(target))

    def run(self, tensors: Sequence[Any], layout: tuple[Any, ...] = ()) -> list[Any]:
        """`layout` has any settings that calls of one kind may differ in."""
        gpu = driver.current_device()
        if gpu is not None and tensors[0].get_device() not in (gpu, -1):
            with torch.cuda.device(tensors[0].device):
                return self.run(tensors, layout)
        addresses = [0 if t is None else t.data_ptr() for t in tensors]
        unaligned = functools.reduce(or_, addresses) % 16 and tuple(a % 16 > 0 for a in addresses)
        key = gpu, driver.allows_tf32(), unaligned, layout
        if (program := self.programs.get(key)) is None:
            program = self.programs[key] = self._plan(tensors, gpu, layout)
        if not driver.is_observed() and (program.calls or program.try_to_bind()):
            return program.run_directly(tensors, addresses)
        return program.run_ordinarily(tensors)
