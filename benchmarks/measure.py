"""Times contenders in interleaved rounds, and measures the machine's peak between them."""

from __future__ import annotations

import ctypes
import math
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from benchmarks import cuda
from shmoe.commands.speed import seconds_of
from shmoe_kernels.native import loader

ON_GPU = torch.cuda.is_available()  # a rehearsal sets it, and keeps the CPU as the device
DEVICE = torch.device("cuda" if ON_GPU else "cpu")
SECONDS_A_CASE, LEAST_ROUNDS, MOST_ROUNDS = 7, 5, 40
LONG = 30  # seconds, for a slow case in which the rivals are close
OUT_OF_REACH = 1.4  # a rival that takes this many times the best one's time is not timed further
SHORT = 0.005  # seconds; a shorter call is repeated
NO_GRAPH = ", no graph"
Row = dict[str, Any]


class Contender(NamedTuple):
    name: str
    run: Callable[[], Any]
    flops: float = 0  # of the matmuls that it performs
    note: str = ""  # marks one that does another job, and so is no rival
    peak: Callable[[], float] | None = None  # where the machine's is not its own
    compiles: bool = False  # on its first call, which then says nothing of its time
    turns: int = 8  # calls, after which it has taken each of its inputs and weights
    calls: int = 1  # that one `run` makes


def keep_freed_memory() -> bool:
    """Stops glibc from handing freed memory back to the system. Otherwise a contender pays page
    faults for every large temporary, which a tuned deployment would not."""
    if platform.libc_ver()[0] != "glibc":
        return False
    trim_threshold, mmap_max, mallopt = -1, -4, ctypes.CDLL(None).mallopt
    return bool(mallopt(mmap_max, 0) and mallopt(trim_threshold, -1))


def seconds(run: Callable[[], Any], repeats: int = 1) -> float:
    return cuda.seconds(run, repeats) if ON_GPU else seconds_of(run, DEVICE, repeats)


def in_turns(calls: list[Callable[[], Any]], rounds: int = 7) -> list[tuple[float, float]]:
    """Each one's median seconds, and its median ratio to the first, after a round to warm up."""
    _, *found = ([seconds(call) for call in calls] for _ in range(1 + rounds))
    return [
        (statistics.median(t[i] for t in found), statistics.median(t[i] / t[0] for t in found))
        for i in range(len(calls))
    ]


def _rate(burst: Callable[[int, int], int]) -> float:
    start = time.perf_counter()
    flops = burst(torch.get_num_threads(), 500_000)
    return flops / (time.perf_counter() - start)


def peak_flops() -> float:
    """Multiply-adds from registers on all threads; on a GPU, a large float32 matmul."""
    if ON_GPU:
        return cuda.matmul_flops(torch.float32, DEVICE)
    return _rate(loader.core().shmoe_fma_burst)


def bfloat16_peak_flops() -> float:
    """The same in bfloat16: on a CPU with its dot products, if it has them."""
    if ON_GPU:
        return cuda.matmul_flops(torch.bfloat16, DEVICE)
    return _rate(loader.core().shmoe_bfloat16_burst)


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


def replayed(contender: Contender, pool: Any) -> Contender:
    """As a CUDA graph of all its turns. It has run before."""
    graph = cuda.captured(contender.run, contender.turns, pool)
    return contender._replace(run=graph, calls=contender.turns)


def fastest(ways: list[Contender]) -> Contender:
    """A first turn also compiles and warms up. Those in reach after a second get a third."""
    best = {way: min(seconds(way.run), seconds(way.run)) for way in ways}
    close = [way for way in ways if best[way] <= OUT_OF_REACH * min(best.values())]
    if len(close) == 1:
        return close[0]
    return min(close, key=lambda way: min(best[way], seconds(way.run)))


class Race:
    """Contenders that take turns. The first is ours, and runs in every round."""

    def __init__(self, contenders: list[Contender]) -> None:
        self.contenders, self.running = contenders, list(contenders)
        self.times: dict[str, list[float]] = {c.name: [] for c in contenders}  # of one call
        self.repeats = dict.fromkeys(self.times, 1)
        self.peaks: dict[Any, list[float]] = {c.peak or peak_flops: [] for c in contenders}
        for contender in contenders:
            if seconds(contender.run) < SHORT or contender.compiles:
                self.repeats[contender.name] = max(1, int(SHORT / seconds(contender.run)))

    @property
    def ours(self) -> list[float]:
        return self.times[self.contenders[0].name]

    def settle(self, contender: Contender) -> None:
        """Until the last contender's threads stop spinning, they are in a quick one's way."""
        times = self.times[contender.name]
        if self.repeats[contender.name] > 1 or (times and times[-1] < 10 * SHORT):
            settled = time.perf_counter() + 2 * SHORT
            while time.perf_counter() < settled:
                seconds(contender.run)

    def one_round(self) -> None:
        for contender in self.running[:: -1 if len(self.ours) % 2 else 1]:
            if not ON_GPU:
                self.settle(contender)
            taken = seconds(contender.run, self.repeats[contender.name])
            self.times[contender.name].append(taken / contender.calls)
        for measure, found in self.peaks.items():
            found.append(max(measure(), measure()))

    def screen(self, budget: float, least: int) -> int:
        """Runs the first rounds, retires the slow, and says how many rounds should follow."""
        start, rounds = time.perf_counter(), 0
        while rounds < 1 or (rounds < 5 and time.perf_counter() - start < budget / 2):
            self.one_round()
            rounds += 1
        best = {c.name: min(self.times[c.name]) for c in self.contenders}
        rivals = [best[c.name] for c in self.contenders[1:] if not c.note]
        reach = OUT_OF_REACH * min(rivals, default=math.inf)
        self.running[1:] = [c for c in self.contenders[1:] if best[c.name] <= reach]
        each = sum(max(best[c.name] * c.calls, 3 * SHORT) for c in self.running)
        return max(1, least - rounds, min(MOST_ROUNDS, int(budget / each)))

    def run(self, budget: float, least: int = LEAST_ROUNDS) -> list[Row]:
        for _ in range(self.screen(budget, least)):
            self.one_round()
        return self.rows()

    def peak(self, contender: Contender) -> float:
        return statistics.median(self.peaks[contender.peak or peak_flops])

    def _row(self, contender: Contender) -> Row:
        """A median, because one stalled round can take a mean outside the quartiles."""
        ratios = [a / b for a, b in zip(self.times[contender.name], self.ours, strict=False)]
        ratio = statistics.median(ratios)
        taken = statistics.median(self.ours) * ratio
        quartiles = statistics.quantiles(ratios, method="inclusive") if len(ratios) > 2 else None
        return {
            "name": contender.name,
            "seconds": taken,
            "ratio": ratio,
            "spread": quartiles and quartiles[::2],
            "rounds": len(ratios),
            "finished": contender in self.running,
            "share": contender.flops / taken / self.peak(contender),
            "note": contender.note,
        }

    def rows(self) -> list[Row]:
        """A ratio is the contender's time over ours in the same round."""
        return [self._row(contender) for contender in self.contenders]


def races(contenders: list[Contender]) -> list[Race]:
    """On a GPU, the first race replays graphs. Those that wait for the device cannot be captured,
    so in a second they meet ours without a graph too."""
    if not ON_GPU:
        return [Race(contenders)]
    ours, waiting = contenders[0], [c for c in contenders if cuda.waits_for_the_device(c.run)]
    if ours in waiting:
        return [Race(contenders)]
    pool = cuda.new_pool()
    first = Race([replayed(c, pool) for c in contenders if c not in waiting])
    if not waiting:
        return [first]
    return [first, Race([c._replace(name=c.name + NO_GRAPH) for c in (ours, *waiting)])]


def compare(
    benchmark: Any,
    title: str,
    items: int,
    contenders: list[Contender],
    memory: Callable[[Callable[[], Any]], int] | None = peak_bytes,
    budget: float = SECONDS_A_CASE,
    least_rounds: int = LEAST_ROUNDS,
    **extra: Any,
) -> None:
    """Races the contenders, and gives `extra_info` a row for each. pytest-benchmark's own figure is
    one more call of ours after each round."""
    race, *others = [Race(contenders)] if "host" in extra else races(contenders)
    ours, runs = contenders[0], {c.name: c.run for c in contenders}
    if benchmark.disabled:
        benchmark(race.one_round)
        return

    def run_a_round() -> None:
        race.one_round()
        race.settle(ours)

    benchmark.group = "shmoe's time for one call"
    rounds = race.screen(budget, least_rounds)
    benchmark.pedantic(lambda: seconds(ours.run), setup=run_a_round, rounds=rounds)
    rows = race.rows() + [row for other in others for row in other.run(budget)[1:]]
    finalists = [row for row in rows[1:] if row["finished"] and not row["note"]]
    rival = min(finalists, key=lambda row: row["ratio"], default=None)
    for row in rows:
        measured = memory and (row is rows[0] or row is rival or row["seconds"] < 0.5)
        row["bytes"] = memory(runs[row["name"].removesuffix(NO_GRAPH)]) if measured else None
    benchmark.extra_info.update(
        title=title,
        items=items,
        rows=rows,
        rival=rival,
        memory="Kept for backward" if memory is kept_bytes else "Peak memory",
        peak=race.peak(ours),
        **extra,
    )
