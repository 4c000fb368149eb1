"""Experts in each quantised format: against float64, and then timed beside our own bfloat16."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import get_args

import torch
from torch import Tensor

import shmoe
from benchmarks import measure
from benchmarks.cases import Shape
from benchmarks.gpu import compiling, parity
from benchmarks.gpu.stages import Row, Run
from benchmarks.gpu.timings import SECONDS_A_RACE
from benchmarks.measure import DEVICE, Contender
from shmoe.ops.quantize import FormatName
from shmoe_reference import moe as reference

BOUND = parity.PRECISIONS["bfloat16"].bound
SMALL = Shape(20, 64, 32, 4, 2)
TURNS = 8  # routings, so that one token's experts are not all in the cache


def _slots(shape: Shape, tokens: int) -> tuple[Tensor, Tensor, Tensor]:
    weights, index = torch.rand(tokens, shape.experts, device=DEVICE).topk(shape.k)
    return torch.randn(tokens, shape.d, device=DEVICE).bfloat16(), index, weights


def _results(matrices: Sequence[Tensor], x: Tensor, index: Tensor, weights: Tensor) -> list[Tensor]:
    """y, and the gradients of x and the weights for a dy of x."""
    leaves = [t.detach().requires_grad_() for t in (x, weights)]
    with parity.poisoned_memory():
        y = shmoe.grouped_experts(leaves[0], index, leaves[1], *matrices, backend="triton")
        return [y.detach(), *torch.autograd.grad(y, leaves, x)]


def _exact(matrices: Sequence[Tensor], x: Tensor, index: Tensor, weights: Tensor) -> list[Tensor]:
    x, weights = (t.detach().double().requires_grad_() for t in (x, weights))
    y = torch.zeros_like(x)
    for e in index.unique().tolist():
        rows, slots = (index == e).nonzero().unbind(1)
        own = (w[e].dequantize(torch.float64) for w in matrices)
        term = weights[rows, slots, None] * reference.expert(x[rows], *own, "swiglu")
        term.backward(x.detach()[rows])
        y[rows] += term.detach()
    return [y, x.grad, weights.grad]


def _contender(name: str, matrices: Sequence[Tensor], shape: Shape, tokens: int) -> Contender:
    turns = itertools.cycle([_slots(shape, tokens) for _ in range(TURNS)])
    return Contender(name, lambda: shmoe.grouped_experts(*next(turns), *matrices, backend="triton"))


def check_and_time(shape: Shape, run: Run) -> Iterator[Row]:
    most, d, h, experts, k = shape = SMALL if run.rehearse else shape
    sizes = (2 * h, d), (d, h)
    wide = [(torch.randn(experts, *s, device=DEVICE) / s[1] ** 0.5).bfloat16() for s in sizes]
    names = get_args(FormatName)[: 1 if run.rehearse else None]
    stored = {
        name: [shmoe.quantize(w, name, group_size={"fp8": 128}.get(name)) for w in wide]
        for name in names
    }
    cases = [(name, _slots(shape, tokens)) for name in names for tokens in (most, 1)]
    compiling.ahead_of(partial(_results, stored[name], *slots) for name, slots in cases)
    for name, slots in cases:
        pairs = zip(_results(stored[name], *slots), _exact(stored[name], *slots), strict=True)
        errors = [float((found - want).abs().max() / want.abs().max()) for found, want in pairs]
        yield {
            "format": name,
            "tokens": len(slots[0]),
            "errors": dict(zip(("y", "dx", "dweights"), errors, strict=True)),
            "bound": BOUND,
            "ok": all(error <= BOUND for error in errors),
        }

    races = {
        (name, n): [_contender("shmoe", own, shape, n), _contender("in bfloat16", wide, shape, n)]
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
            "weight_bytes": sum(w.nbytes for w in stored[name]) * min(1, n * k / experts),
            "contenders": [
                r for race in measure.races(contenders) for r in race.run(SECONDS_A_RACE, 3)
            ],
        }
