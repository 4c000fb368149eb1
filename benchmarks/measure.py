"""Times contenders in interleaved rounds, and measures the machine's peak between them."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from shmoe_kernels.native import loader

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
SECONDS_A_CASE = 3


class Contender(NamedTuple):
    name: str
    run: Callable[[], Any]
    flops: float = 0  # of the matmuls that it performs
    note: str = ""
    peak: Callable[[], float] | None = None  # where the machine's is not its own


def seconds(run: Callable[[], Any], repeats: int = 1) -> float:
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    start = time.perf_counter()
    for _ in range(repeats):
        run()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return (time.perf_counter() - start) / repeats


def peak_flops() -> float:
    """Multiply-adds from registers on all threads; on CUDA, a large float32 matmul."""
    if DEVICE.type == "cuda":
        a = torch.ones(4096, 4096, device=DEVICE)
        return 2 * 4096**3 / seconds(lambda: a @ a)
    start = time.perf_counter()
    flops = loader.core().shmoe_fma_burst(torch.get_num_threads(), 2_000_000)
    return flops / (time.perf_counter() - start)


def kept_bytes(run: Callable[[], Any]) -> int:
    """What a run saves for backward, apart from parameters."""
    storages = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        if not isinstance(tensor if tensor._base is None else tensor._base, torch.nn.Parameter):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        run()
    return sum(storages.values())


def peak_bytes(run: Callable[[], Any]) -> int:
    """The most that a run holds at once through torch's allocator."""
    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run()
        return torch.cuda.max_memory_allocated() - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        run()
    events = (event for event in profile.kineto_results.events() if event.name() == "[memory]")
    held = most = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        most = max(most, held)
    return most


def compare(
    benchmark: Any,
    title: str,
    items: int,
    contenders: list[Contender],
    memory: Callable[[Callable[[], Any]], int] = peak_bytes,
) -> None:
    """pytest-benchmark times the first contender. All of them, and the peak, run in turn before
    each of its rounds, and `extra_info` gets a row for each."""
    for contender in contenders:
        contender.run()  # compiles and warms up
    sizes, rough = [], []
    for contender in contenders:
        rough.append(seconds(lambda c=contender: sizes.append(memory(c.run))))
        rough[-1] = seconds(contender.run) if rough[-1] < 0.5 else rough[-1]
    times: list[list[float]] = [[] for _ in contenders]
    peaks: dict[Any, list[float]] = {c.peak or peak_flops: [] for c in contenders}

    def one_round() -> None:
        for contender, taken, estimate in zip(contenders, times, rough, strict=True):
            taken.append(seconds(contender.run, repeats=max(1, int(0.005 / estimate))))
        for measure, found in peaks.items():
            found.append(max(measure(), measure()))

    rounds = max(3, min(25, int(SECONDS_A_CASE / sum(rough))))
    benchmark.pedantic(
        functools.partial(seconds, contenders[0].run), setup=one_round, rounds=rounds
    )

    median = statistics.median
    rows = [
        {
            "name": c.name,
            "seconds": median(taken),
            "ratio": median(a / b for a, b in zip(taken, times[0], strict=True)),
            "share": c.flops / median(taken) / median(peaks[c.peak or peak_flops]),
            "bytes": size,
            "note": c.note,
        }
        for c, taken, size in zip(contenders, times, sizes, strict=True)
    ]
    memory_name = "Kept for backward" if memory is kept_bytes else "Peak memory"
    benchmark.extra_info.update(
        title=title, items=items, rows=rows, memory=memory_name, peak=median(peaks[peak_flops])
    )
