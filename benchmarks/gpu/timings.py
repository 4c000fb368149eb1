"""The card's ceilings, and the layer against its rivals by the method of `benchmarks.measure`."""

from __future__ import annotations

import importlib.util
import statistics
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch

from benchmarks import cuda, measure
from benchmarks.cases import Case
from benchmarks.gpu import compiling
from benchmarks.gpu.models import Model, token_counts
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE, Contender

SECONDS_A_RACE = 1
LIGER = "Liger"


class Call(NamedTuple):
    tokens: int
    training: bool
    compiled: bool = True  # whether the rivals are also compiled, which takes most of the time


def ceilings(run: Run) -> Iterator[Row]:
    measures = {
        "copy_bytes": partial(cuda.copy_bandwidth, DEVICE),
        "bfloat16_flops": partial(cuda.matmul_flops, torch.bfloat16, DEVICE),
    }
    yield {name: statistics.median(rate() for _ in range(9)) for name, rate in measures.items()}


def _cases(model: Model, calls: list[Call], rehearse: bool) -> Iterator[tuple[Call, Case]]:
    def new(call: Call) -> Case:
        shape = model.sized(rehearse)._replace(n=call.tokens)
        options = {"gate": model.gate, "training": call.training, "dtype": model.dtype}
        return Case(shape, timed=True, backend="triton", **options)

    compiling.ahead_of(new(call).ours().run for call in calls)
    return ((call, new(call)) for call in calls)


def _raced(model: Model, case: Case, rivals: dict[str, Callable[[], list[Contender]]]) -> Row:
    """A rival that cannot run here is named, and the others go on."""
    contenders, absent = [case.ours()], {}
    for name, make in rivals.items():
        try:
            for contender in make():
                contender.run()
                contenders.append(contender)
        except Exception as error:
            traceback.print_exc()
            absent[name] = f"{type(error).__name__}: {error}"[:200]
    rows = [row for race in measure.races(contenders) for row in race.run(SECONDS_A_RACE, 3)]
    n, d, h, _, k = case.shape
    return {
        "model": model.name,
        "tokens": n,
        "training": case.training,
        "flops": 6 * n * k * d * h * (3 if case.training else 1),
        "weight_bytes": model.dtype.itemsize * 3 * d * h * case.experts_used(),
        "contenders": rows,
        "absent": absent,
    }


def _sparse(case: Case, compiled: bool) -> dict[str, Callable[[], list[Contender]]]:
    if case.training and not case.gate.scaled:  # none has the exact gate's gradient
        return {}
    ways = case.sparse_ways() | (case.compiled_ways() if compiled else {})
    return {name: lambda n=name: [case.sparse_rival(n, ways[n])] for name in ways}


def cases_of(model: Model, rehearse: bool) -> Iterator[tuple[Call, Case]]:
    return _cases(model, _calls(model, rehearse), rehearse)


def _calls(model: Model, rehearse: bool) -> list[Call]:
    most, one, *between = token_counts(model.sized(rehearse))
    calls = [Call(most, False), Call(most, True)]
    if model.gate == "switch":  # a checkpoint, which also generates
        between = between[:1] if rehearse else between[::2]
        calls += [Call(one, False), *(Call(n, False, compiled=False) for n in between)]
    return calls


def against_rivals(model: Model, run: Run) -> Iterator[Row]:
    for call, case in cases_of(model, run.rehearse):
        rivals = {"dense and soft": partial(case.gpu_baselines, ["eager"])}
        if call.compiled:
            rivals["dense and soft, compiled"] = partial(case.gpu_baselines, ["compiled"])
        rivals |= _sparse(case, call.compiled)
        for slow in (LIGER, "per-expert loop"):  # transformers' eager experts are such a loop
            rivals.pop(slow, None)
        yield _raced(model, case, rivals)


def against_liger(model: Model, run: Run) -> Iterator[Row]:
    """Apart from the others, since it tunes itself for a minute."""
    if run.rehearse or not importlib.util.find_spec("liger_kernel"):
        yield {"skipped": "it runs only on a card" if run.rehearse else "Liger is not installed"}
        return
    calls = [call for call in _calls(model, run.rehearse) if call.compiled]
    with compiling.autotuners_on_all_cores():
        for _, case in _cases(model, calls, run.rehearse):
            yield _raced(model, case, {LIGER: _sparse(case, False)[LIGER]})
