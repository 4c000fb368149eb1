"""Where a pass's time goes: each launch's own, from torch's profiler."""

from __future__ import annotations

import statistics
from collections.abc import Iterator

import torch
from torch.autograd import DeviceType

from benchmarks import cuda, measure
from benchmarks.gpu import timings
from benchmarks.gpu.models import Model
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import Contender

REPLAYS = 5


def launch_times(contender: Contender) -> list[tuple[str, float]]:
    """The name and median seconds of each launch of one call, within a graph's replay."""
    contender.run()
    graph = measure.replayed(contender, cuda.new_pool())
    cuda.seconds(graph.run, REPLAYS)
    with torch.profiler.profile() as profile:
        cuda.seconds(graph.run, REPLAYS)
    events = [event for event in profile.events() if event.device_type == DeviceType.CUDA]
    events.sort(key=lambda event: event.time_range.start)
    each = len(events) // (REPLAYS * graph.calls)
    return [
        (event.name, statistics.median(e.time_range.elapsed_us() for e in events[i::each]) / 1e6)
        for i, event in enumerate(events[:each])
    ]


def of_layers(models: list[Model], run: Run) -> Iterator[Row]:
    for model in models:
        for call, case in timings.cases_of(model, run.rehearse):
            launches = launch_times(case.ours())
            yield {"model": model.name, **call._asdict(), "launches": launches}
