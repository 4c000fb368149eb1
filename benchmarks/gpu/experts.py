"""Experts that are quantised or adapted: against float64, and then timed beside plain ones."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

import shmoe
from benchmarks import measure
from benchmarks.cases import Shape
from benchmarks.gpu import compiling, exact, parity
from benchmarks.gpu.stages import Row, Run
from benchmarks.gpu.timings import SECONDS_A_RACE
from benchmarks.measure import DEVICE, Contender
from shmoe.ops.quantize import FormatName
from shmoe_reference import moe as reference

BOUND = parity.PRECISIONS["bfloat16"].bound
SMALL = Shape(20, 64, 32, 4, 2)
TURNS = 8  # routings, so that one token's experts are not all in the cache
RANK, SCALING = 8, 0.5
LORAS = "gate_up_lora", "down_lora"
RESULTS = "y", "dx", "dweights", "dgate_up_a", "dgate_up_b", "ddown_a", "ddown_b"
Kind = tuple[FormatName | None, bool]  # the format, and whether it has LoRAs
QUANTIZED: list[Kind] = [(name, False) for name in get_args(FormatName)]
ADAPTED: list[Kind] = [("mxfp4", True), (None, True)]


class Experts(NamedTuple):
    matrices: list[Tensor]
    factors: list[Tensor]  # a and b of each projection, or none


def _loras(factors: list[Tensor]) -> dict[str, Any]:
    pairs = zip(LORAS, factors[::2], factors[1::2], strict=False)
    return {name: (a, b, SCALING) for name, a, b in pairs}


def _experts(wide: list[Tensor], format: FormatName | None, is_adapted: bool) -> Experts:
    """The factors are float32, as peft's are."""
    shapes = [s for e, m, n in (w.shape for w in wide) for s in ((e, RANK, n), (e, m, RANK))]
    factors = [torch.randn(s, device=DEVICE) / s[2] ** 0.5 for s in shapes] if is_adapted else []
    if format:
        wide = [shmoe.quantize(w, format, group_size={"fp8": 128}.get(format)) for w in wide]
    return Experts(wide, factors)


def _slots(shape: Shape, tokens: int) -> tuple[Tensor, Tensor, Tensor]:
    weights, index = torch.rand(tokens, shape.experts, device=DEVICE).topk(shape.k)
    return torch.randn(tokens, shape.d, device=DEVICE).bfloat16(), index, weights


def _run(experts: Experts, *slots: Tensor) -> Tensor:
    loras = _loras(experts.factors)
    return shmoe.grouped_experts(*slots, *experts.matrices, **loras, backend="triton")


def _results(experts: Experts, x: Tensor, index: Tensor, weights: Tensor) -> list[Tensor]:
    """`RESULTS`, for a dy of x."""
    leaves = [t.detach().requires_grad_() for t in (x, weights, *experts.factors)]
    with parity.poisoned_memory():
        y = _run(experts._replace(factors=leaves[2:]), leaves[0], index, leaves[1])
        return [y.detach(), *torch.autograd.grad(y, leaves, x)]


def _widened(matrix: Tensor) -> Tensor:
    is_packed = isinstance(matrix, shmoe.QuantizedTensor)
    return matrix.dequantize(torch.float64) if is_packed else matrix.double()


def _exact(experts: Experts, x: Tensor, index: Tensor, weights: Tensor) -> list[Tensor]:
    leaves = [t.detach().double().requires_grad_() for t in (x, weights, *experts.factors)]
    x, weights, *factors = leaves
    y = torch.zeros_like(x)
    for e in index.unique().tolist():
        rows, slots = (index == e).nonzero().unbind(1)
        loras = _loras([factor[e] for factor in factors])
        own = (
            reference.adapted(_widened(w[e]), loras.get(name))
            for name, w in zip(LORAS, experts.matrices, strict=True)
        )
        term = weights[rows, slots, None] * reference.expert(x[rows], *own, "swiglu")
        term.backward(x.detach()[rows])
        y[rows] += term.detach()
    return [y, *(leaf.grad for leaf in leaves)]


def _contender(name: str, experts: Experts, shape: Shape, tokens: int) -> Contender:
    turns = itertools.cycle([_slots(shape, tokens) for _ in range(TURNS)])
    return Contender(name, lambda: _run(experts, *next(turns)))


def check_and_time(shape: Shape, kinds: list[Kind], run: Run) -> Iterator[Row]:
    most, d, h, count, k = shape = SMALL if run.rehearse else shape
    sizes = (2 * h, d), (d, h)
    wide = [(torch.randn(count, *s, device=DEVICE) / s[1] ** 0.5).bfloat16() for s in sizes]
    stored = {
        f"{format or 'bfloat16'}{' with LoRA' if adapted else ''}": _experts(wide, format, adapted)
        for format, adapted in kinds[: 1 if run.rehearse else None]
    }
    cases = [(name, _slots(shape, tokens)) for name in stored for tokens in (most, 1)]
    compiling.ahead_of(partial(_results, stored[name], *slots) for name, slots in cases)
    for name, slots in cases:
        pairs = zip(_results(stored[name], *slots), _exact(stored[name], *slots), strict=True)
        errors = [exact.error(found, want) for found, want in pairs]
        yield {
            "format": name,
            "tokens": len(slots[0]),
            "errors": dict(zip(RESULTS, errors, strict=False)),
            "bound": BOUND,
            "ok": all(error <= BOUND for error in errors),
        }

    plain = Experts(wide, [])
    races = {
        (name, n): [_contender("shmoe", own, shape, n), _contender("in bfloat16", plain, shape, n)]
        for name, own in stored.items()
        for n in (1, most)
    }
    compiling.ahead_of(c.run for contenders in races.values() for c in contenders)
    for (name, n), contenders in races.items():
        yield {
            "model": f"{name} experts",
            "tokens": n,
            "training": False,
            "flops": 6 * n * k * d * h,
            "weight_bytes": sum(w.nbytes for w in stored[name].matrices) * min(1, n * k / count),
            "contenders": [
                r for race in measure.races(contenders) for r in race.run(SECONDS_A_RACE, 3)
            ],
        }
