"""Searches the tiles of each kernel, for one model and one class of tokens.

A candidate is timed within its whole pass, so that it meets the cache as it would in use. It wins
only by beating the present tile twice, and is written only if the layer then passes parity.
"""

from __future__ import annotations

import contextlib
import itertools
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import torch

from benchmarks import cuda, measure
from benchmarks.cases import Case, Shape
from benchmarks.gpu import candidates, compiling, exact, parity
from benchmarks.gpu.models import Model
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import Contender, Race
from shmoe.ops import operation
from shmoe.ops.mixture import kept_for_training
from shmoe_kernels import triton as kernels
from shmoe_kernels.call import Backward, Call, Needs
from shmoe_kernels.interface import CompileError
from shmoe_kernels.triton import driver, tiles, tuned
from shmoe_kernels.triton.launch import Target
from shmoe_kernels.triton.plan import choose_tiles
from shmoe_kernels.triton.tiles import Tile

SECONDS_A_RACE, FINALISTS = 0.3, 3
LEAST_GAIN = 0.005  # of the pass's time
REHEARSED_CANDIDATES = 2
# The gradients that a backward kernel is timed with: the fewest that take it.
NEEDS = {
    "scores": Needs(False, True, True, False),
    "kept_scores": Needs(False, True, True, True),
    "dx": Needs(True, False, False, False),
    "weights": Needs(False, False, True, True),
}


def class_name(shape: Shape, tokens: int) -> str:
    rows = tiles.class_of(tokens, shape.k, shape.experts)
    return {tiles.LONE: "lone", tiles.MANY: "many"}.get(rows, f"{rows}rows")


def file_of(run: Run) -> str:
    return "rehearsed-tiles.json" if run.rehearse else "tiles.json"


@contextlib.contextmanager
def _trying(entries: tuned.Table) -> Iterator[None]:
    """The planner reads them as it would from a file."""
    with (
        mock.patch.object(tuned, "table", return_value=tuned.table() | entries),
        mock.patch.object(operation, "_kernels", {}),
    ):
        yield


def _calls(case: Case) -> list[Call]:
    """On the case's inputs and weights in turn."""
    return [layer._call(x, None) for x, layer in zip(case.xs, itertools.cycle(case.layers))]


def _pass(case: Case, kernel: str) -> Callable[[], Any]:
    """The backend's own. It is planned at each run, with the tiles that are then being tried."""
    calls = _calls(case)
    inputs = [call.flatten()[0] for call in calls]
    prepare = partial(kernels.prepare_forward, calls[0], "nothing")
    if kernel in NEEDS:
        forward = kernels.prepare_forward(calls[0], kept_for_training(calls[0]))
        inputs = [(*own, *Backward(case.dy, None, *forward(own)[1:])) for own in inputs]
        prepare = partial(kernels.prepare_backward, calls[0], NEEDS[kernel])
    turns = itertools.cycle(inputs)
    return lambda: prepare()(next(turns))


def _with(entries: tuned.Table, call: Callable[[], Any]) -> None:
    with _trying(entries):
        call()


def _graphs(case: Case, key: tuned.Key, run: Callable, tried: list[Tile]) -> dict[Tile, Contender]:
    """Of those that fit the card."""
    graphs, pool = {}, cuda.new_pool()
    for tile in tried:
        with _trying({key: tile}):
            try:
                run()
            except CompileError:
                traceback.print_exc(limit=0)
                continue
            peak, turns = measure.bfloat16_peak_flops, len(case.xs)
            contender = Contender(str(tile), run, note="a tile", peak=peak, turns=turns)
            graphs[tile] = measure.replayed(contender, pool)
    return graphs


def _race(graphs: dict[Tile, Contender]) -> dict[Tile, Row]:
    """The first is the present tile. The result is in order of time."""
    rows = Race(list(graphs.values())).run(SECONDS_A_RACE, least=3)
    return dict(sorted(zip(graphs, rows, strict=True), key=lambda pair: pair[1]["ratio"]))


def _search(graphs: dict[Tile, Contender]) -> tuple[list[Tile], Row]:
    """The tiles that beat the first in two races, best first, and what was measured."""
    present, heats = next(iter(graphs)), _race(graphs)
    final = _race({tile: graphs[tile] for tile in (present, *list(heats)[:FINALISTS])})
    gains = {tile: 1 - max(heats[tile]["ratio"], row["ratio"]) for tile, row in final.items()}
    found = {
        "seconds": final[present]["seconds"],
        "ratios": [[*tile, row["ratio"]] for tile, row in (heats | final).items()],
        "gains": gains,
    }
    return [tile for tile in final if gains[tile] >= LEAST_GAIN], found


def _passes(case: Case, entries: tuned.Table) -> bool:
    with _trying(entries):
        x, dy = parity.new_tokens(case.layer, case.shape.n, skewed=case.shape.n > 1)
        row = parity.checked(case.layer, "bfloat16", x, dy)
    print(entries, row)
    return row["ok"]


def _save(run: Run, entries: tuned.Table) -> None:
    path = run.out / file_of(run)
    whole = (tuned.read(path) if path.exists() else {}) | entries
    (draft := path.with_suffix(".draft")).write_text(tuned.as_text(whole), encoding="utf-8")
    draft.replace(path)


def _present_tiles(case: Case, target: Target) -> dict[tuned.Key, Tile]:
    """Of the kernels that the case runs. Backward kernels matter little on a few tokens."""
    n, d, h, experts, k = case.shape
    rows, present = choose_tiles(target, tiles.Experts(torch.bfloat16, d, h), n, k, experts)
    names = ["fused"] if present.fused else ["up", "down"]
    if rows == tiles.MANY:
        keeps = kept_for_training(_calls(case)[0]) == "pre-activations"
        names += ["kept_scores" if keeps else "scores"]
        names += ["dx", "weights"]
    key = partial(tuned.Key, target.architecture, d, h, rows)
    return {key(name): getattr(present, name) for name in names}


def tune(model: Model, tokens: int, run: Run) -> Iterator[Row]:
    shape = model.sized(run.rehearse)._replace(n=tokens)
    case = Case(shape, timed=True, gate=model.gate, dtype=torch.bfloat16, backend="triton")
    target = driver.target_of(driver.current_device(), False)
    tried = {}
    for key, present in _present_tiles(case, target).items():
        others = candidates.around(present, key, target)
        tried[key] = [present, *(others[:REHEARSED_CANDIDATES] if run.rehearse else others)]

    inputs = case.layer, *parity.new_tokens(case.layer, tokens, skewed=False)
    compiling.ahead_of([partial(exact.results, *inputs)])
    passes = {key: _pass(case, key.kernel) for key in tried}
    pairs = [(key, tile) for key, own in tried.items() for tile in own]
    compiled = compiling.ahead_of(partial(_with, {key: tile}, passes[key]) for key, tile in pairs)
    usable = set(itertools.compress(pairs, compiled))

    for key, (present, *others) in tried.items():
        others = [tile for tile in others if (key, tile) in usable]
        better, found = _search(_graphs(case, key, passes[key], [present, *others]))
        if run.rehearse:  # its times mean nothing, so it takes the first other tile
            better = others[:1]
        winner = next((tile for tile in better if _passes(case, {key: tile})), None)
        wrong = better[: better.index(winner)] if winner else better
        if winner:
            _save(run, {key: winner})
        yield {
            "model": model.name,
            "tokens": tokens,
            "kernel": key.kernel,
            "present": present,
            "winner": winner,
            "gain": found.pop("gains").get(winner, 0),
            "failed_parity": wrong,
            "ok": not wrong,
            **found,
        }
