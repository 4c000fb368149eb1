"""Times a layer against a dense feed-forward block and soft gating, for `shmoe doctor`."""

from __future__ import annotations

import copy
import statistics
import time
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from shmoe.nn.moe import SwitchMoE

SECONDS_A_RACE, SECONDS_A_TURN, LEAST_ROUNDS = 1.5, 0.02, 3


def seconds_of(run: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    wait = torch.cuda.synchronize if device.type == "cuda" else lambda _: None
    wait(device)
    start = time.perf_counter()
    for _ in range(repeats):
        run()
    wait(device)
    return (time.perf_counter() - start) / repeats


def race(layer: SwitchMoE, tokens: int, training: bool) -> list[float]:
    """The layer's seconds, then the dense block's and the soft gate's times as multiples of them.

    The dense block has the size of one expert. The three take turns, and each figure is a median.
    """
    soft, like = copy.deepcopy(layer), layer.down_proj
    soft.gate = "soft"
    w_in, w_out = (w.detach()[0].requires_grad_() for w in (layer.gate_up_proj, layer.down_proj))
    x, dy = torch.randn(2, tokens, layer.d_model).to(like)
    x.requires_grad_()

    def dense(x: Tensor) -> Tensor:
        gate, up = F.linear(x, w_in).chunk(2, -1)
        return F.linear(F.silu(gate) * up, w_out)

    def step(function: Callable[[Tensor], Tensor], *weights: Tensor) -> Callable[[], None]:
        def run() -> None:
            with torch.set_grad_enabled(training):
                y = function(x)
            if training:
                torch.autograd.grad(y, [x, *weights], dy)

        return run

    runs = step(layer, *layer.parameters()), step(dense, w_in, w_out)
    turns = []
    for run in (*runs, step(soft, *soft.parameters())):
        run()
        turns.append((run, max(1, int(SECONDS_A_TURN / seconds_of(run, like.device)))))
    rounds: list[list[float]] = []
    end = time.perf_counter() + SECONDS_A_RACE
    while len(rounds) < LEAST_ROUNDS or time.perf_counter() < end:
        ours, *theirs = (seconds_of(run, like.device, repeats) for run, repeats in turns)
        rounds.append([ours, *(seconds / ours for seconds in theirs)])
    return [statistics.median(column) for column in zip(*rounds, strict=True)]
