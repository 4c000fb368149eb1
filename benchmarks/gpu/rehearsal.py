"""Stands in for a GPU. Our kernels run on the emulator, and torch's on the CPU.

The stages call `torch.cuda` as they would on a card. Its events read the host's clock and its
graphs replay nothing, so no time here says anything of a GPU.
"""

from __future__ import annotations

import contextlib
import time
import types
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch

from benchmarks import cuda, measure
from benchmarks.stub.operations import DeviceOperations
from shmoe_kernels.triton import plan
from tests.emulator.gpu import Gpu, running_gpu


class Event:
    """Nobody reads what a timed call computes, so the emulator rests between a pair of them."""

    def __init__(self, gpu: Gpu, enable_timing: bool) -> None:
        assert enable_timing
        self.gpu = gpu

    def record(self) -> None:
        self.time, self.gpu.is_paused = time.perf_counter(), not self.gpu.is_paused

    def synchronize(self) -> None:
        pass

    def elapsed_time(self, end: Event) -> float:
        return 1e3 * (end.time - self.time)


class Graph:
    def replay(self) -> None:
        time.sleep(1e-3)


@contextlib.contextmanager
def _capturing(gpu: Gpu, graph: Graph, pool: Any, stream: Any) -> Iterator[None]:
    """As on a card, our kernels do not run, and waiting for the device is an error."""
    with mock.patch.object(gpu, "is_paused", True), DeviceOperations() as operations:
        yield
    if operations.reads:
        raise RuntimeError(f"a graph's capture waited for the device: {operations.counts}")


class SyncWarnings:
    def __call__(self, mode: str) -> None:
        if mode == "warn":
            self.operations = DeviceOperations().__enter__()
        else:
            self.operations.__exit__(None, None, None)
            if self.operations.reads:
                warnings.warn("called a synchronizing CUDA operation", stacklevel=1)


@contextlib.contextmanager
def standing_in(architecture: str) -> Iterator[None]:
    with running_gpu(architecture, order=1) as gpu:
        stand_ins = types.SimpleNamespace(
            Event=partial(Event, gpu),
            CUDAGraph=Graph,
            graph=partial(_capturing, gpu),
            set_sync_debug_mode=SyncWarnings(),
            get_device_properties=lambda _: types.SimpleNamespace(L2_cache_size=2**16),
            **dict.fromkeys(
                ("Stream", "set_stream", "current_stream", "current_device", "graph_pool_handle"),
                lambda *_: None,
            ),
        )
        with (
            mock.patch.multiple(cuda, runtime=stand_ins, MATMUL_WIDTH=64, COPY_BYTES=2**16),
            mock.patch.multiple(measure, ON_GPU=True, SHORT=1e-4, MOST_ROUNDS=3),
            mock.patch.object(plan, "MOST_TOKEN_SPLITS", 2),  # there is no device to fill
            mock.patch.object(torch, "compile", partial(torch.compile, backend="aot_eager")),
            mock.patch.object(torch.Tensor, "is_cpu", property(lambda _: False)),  # for dynamo
        ):
            yield
    if gpu.faults:
        raise RuntimeError("the emulator found faults:\n" + "\n".join(gpu.faults[:20]))
