"""Timing on a GPU: events, graph replay, and the card's two ceilings."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import cuda as runtime

MATMUL_WIDTH, COPY_BYTES = 8192, 2**31


def leave_the_default_stream() -> None:
    """No graph can be captured on it. Autograd ties a parameter to the stream of its first use, so
    this must come before any."""
    runtime.set_stream(runtime.Stream())


def cache_bytes() -> int:
    return runtime.get_device_properties(runtime.current_device()).L2_cache_size


def seconds(run: Callable[[], Any], repeats: int = 1) -> float:
    start, end = (runtime.Event(enable_timing=True) for _ in range(2))
    start.record()
    for _ in range(repeats):
        run()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1e3 / repeats


def waits_for_the_device(run: Callable[[], Any]) -> bool:
    """Such a call cannot be captured, and the attempt would leave the stream unusable."""
    run()  # compiling and tuning may wait
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runtime.set_sync_debug_mode("warn")
        caught.clear()  # that the mode is a prototype
        try:
            run()
        finally:
            runtime.set_sync_debug_mode("default")
    return any("synchronizing" in str(warning.message) for warning in caught)


def new_pool() -> Any:
    return runtime.graph_pool_handle()


def captured(run: Callable[[], Any], calls: int, pool: Any) -> Callable[[], None]:
    """Replays that many calls of a function that has run before. Graphs that take turns, and whose
    results nobody reads, may share a `pool` of memory."""
    graph = runtime.CUDAGraph()
    with runtime.graph(graph, pool=pool, stream=runtime.current_stream()):
        for _ in range(calls):
            run()
    return graph.replay


@functools.cache
def _factors(dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Random, since constants draw less power and so run faster than real data."""
    width = MATMUL_WIDTH if dtype.itemsize == 2 else MATMUL_WIDTH // 2
    a, b = factors = torch.randn(2, width, width, dtype=dtype, device=device)
    a @ b.T  # loads the library
    return factors


def matmul_flops(dtype: torch.dtype, device: torch.device) -> float:
    a, b = _factors(dtype, device)
    return 2 * len(a) ** 3 / seconds(lambda: a @ b.T, 3)


def copy_bandwidth(device: torch.device) -> float:
    """Bytes a second, those read and those written."""
    source = torch.randn(COPY_BYTES // 4, device=device)
    copy = source.clone()
    return 2 * source.nbytes / seconds(lambda: copy.copy_(source), 10)
