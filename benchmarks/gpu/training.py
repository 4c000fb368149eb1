"""The whole network, trained on the kernels and on the reference from one start, on the same
batches. Each has weights and an optimiser of its own."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

import shmoe
import shmoe_reference as reference
from benchmarks.gpu import compiling, parity
from benchmarks.gpu.sales import Sales
from benchmarks.gpu.stages import Row, Run
from benchmarks.measure import DEVICE
from shmoe.nn.objectives import probabilistic_objective

FIRST_STEPS = 10  # until which rounding has had no time to grow
BLOCK = 50  # steps, whose mean losses are compared from then on


class Recipe(NamedTuple):
    precision: str
    network: dict[str, object]
    learning_rate: float
    first_gap: float  # the most by which the losses may differ, as a share
    later_gap: float


# The forecaster's own size takes the fused kernels, and the wide one a checkpoint's.
WIDE = {"d_model": 320, "d_hidden": 256, "num_heads": 5, "num_layers": 1, "gate": "switch"}
RECIPES = [Recipe("float32", {}, 3e-3, 1e-4, 5e-3), Recipe("autocast", WIDE, 3e-4, 3e-2, 1e-2)]


def _curves(recipe: Recipe, sales: Sales, rehearse: bool) -> tuple[Tensor, float]:
    """The losses [steps, 2], ours and the reference's in float32, and by how much ours has fallen
    on the first batches."""
    steps, series, horizon = (5, 5, 2) if rehearse else (300, 256, 7)
    options = {"horizon": horizon, "backend": "triton", **sales.inputs(), **recipe.network}
    config = shmoe.SwitchHurdleConfig(**options)
    ours, twin = shmoe.SwitchHurdle(config).to(DEVICE), reference.SwitchHurdle(config).to(DEVICE)
    twin.load_state_dict(ours.state_dict())

    def our_loss(batch: shmoe.Batch) -> Tensor:
        with parity.PRECISIONS[recipe.precision].applied():
            return probabilistic_objective(ours.head, ours(batch), batch)

    def their_loss(batch: shmoe.Batch) -> Tensor:
        (logits, mu, alpha), balance = twin(batch)
        wide = logits.double(), mu.double(), alpha.double()  # the textbook formula needs it
        return reference.probabilistic_objective(
            wide, batch.target.double(), batch.target_mask, balance
        )

    batches = [sales.batch(config, series).to(DEVICE) for _ in range(steps)]
    compiling.ahead_of(
        [lambda: our_loss(batches[0]).backward(), lambda: torch.no_grad()(our_loss)(batches[0])]
    )

    @torch.no_grad()
    def on_first_batches() -> float:
        return statistics.mean(float(our_loss(batch)) for batch in batches[:FIRST_STEPS])

    before = on_first_batches()
    optimizer = torch.optim.AdamW([*ours.parameters(), *twin.parameters()], recipe.learning_rate)
    losses = []
    for batch in batches:
        both = torch.stack([our_loss(batch).double(), their_loss(batch)])
        optimizer.zero_grad()
        both.sum().backward()
        optimizer.step()
        losses.append(both.detach())
    return torch.stack(losses).cpu(), before - on_first_batches()


def _largest_gap(losses: Tensor) -> float:
    return float((losses[:, 0] / losses[:, 1] - 1).abs().max())


def train(run: Run) -> Iterator[Row]:
    sales = Sales(run.data)
    for recipe in RECIPES:
        start = time.perf_counter()
        losses, fall = _curves(recipe, sales, run.rehearse)
        means = torch.stack([block.mean(0) for block in losses.split(BLOCK)])
        first, later = _largest_gap(losses[:FIRST_STEPS]), _largest_gap(means)
        yield {
            "sales": sales.source,
            "precision": recipe.precision,
            "steps": len(losses),
            "took": time.perf_counter() - start,
            "first_losses": losses[:FIRST_STEPS].tolist(),
            "mean_losses": means.tolist(),
            "fall": fall,
            "first_gap": first,
            "later_gap": later,
            "ok": first <= recipe.first_gap and later <= recipe.later_gap and fall > 0,
        }
