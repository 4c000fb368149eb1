"""Pretrains the network on made-up demand."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from shmoe.errors import InputError, TrainingDiverged
from shmoe.forecast._inputs.pretrained import network as pretrained
from shmoe.forecast._inputs.pretrained.network import PretrainedNetwork
from shmoe.forecast._inputs.scratch.pull import limit_pull
from shmoe.forecast._model import distributed
from shmoe.forecast._pretraining import examples
from shmoe.forecast._pretraining.examples import Examples
from shmoe.forecast._pretraining.soap import Soap
from shmoe.forecast._store import pretrained as shipped
from shmoe.forecast._store import storage
from shmoe.forecast._training.loop import learning_rate_factor
from shmoe.forecast._training.state import Checkpoint, TrainingState
from shmoe.forecast.settings import Settings
from shmoe.nn.config import SwitchHurdleConfig
from shmoe.nn.model import Output, SwitchHurdle
from shmoe.nn.objectives import step_scales

POOL_BATCHES, PASSES = 128, 2  # a pool of windows is read so many times
ROUND = POOL_BATCHES * PASSES  # steps, after which a pool is replaced and a checkpoint written
# That a round draws on. One has so few businesses that the network would learn them by heart.
POOLS = 8
RARITY = 1 / 3  # a window counts by its usual periods between sales, to this power
# Plain cases, such as sharp peaks, long intervals and large lifts, are too rare in the prior to be
# learned well, so a short and gentle second phase stresses them.
SECOND_PHASE, SECOND_RATE = 1 / 9, 0.15  # as shares of the steps and of the learning rate


@dataclass(frozen=True)
class Recipe:
    steps: int = 29_952
    seed: int = 0
    batch_size: int = 128  # on each rank
    learning_rate: float = 2.5e-3
    weight_decay: float = 0.02
    balance_weight: float = 0.01
    d_model: int = 64
    d_hidden: int = 96
    d_decoder: int = 256
    num_experts: int = 4

    @property
    def first_steps(self) -> int:
        return self.steps - round(SECOND_PHASE * self.steps)

    def rate_at(self, step: int) -> float:
        first = self.first_steps
        if step < first:
            return self.learning_rate * learning_rate_factor(step, first)
        factor = learning_rate_factor(step - first, self.steps - first)
        return SECOND_RATE * self.learning_rate * factor


def new_network(recipe: Recipe) -> PretrainedNetwork:
    (batch, _), places = examples.pool([0], 1)
    config = SwitchHurdleConfig(
        input_size=batch.past_real.shape[1],
        horizon=examples.STEPS,
        past_reals=batch.past_real.shape[2],
        future_reals=batch.future_real.shape[2],
        static_reals=batch.static_real.shape[1],
        d_model=recipe.d_model,
        d_hidden=recipe.d_hidden,
        d_decoder=recipe.d_decoder,
        num_heads=max(1, recipe.d_model // 16),
        num_experts=recipe.num_experts,
        gate="switch",
    )
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(recipe.seed)
        network = SwitchHurdle(config)
        network.head.proj.weight.mul_(0.1)
        network.decoder.position.zero_()  # it stays 0, so that any horizon can be asked for
    return PretrainedNetwork.around(network, places)


def new_state(recipe: Recipe, device: torch.device | None = None) -> TrainingState:
    state = TrainingState(new_network(recipe).to(device), Settings())
    state.optimizer = Soap(state.weights, recipe.weight_decay)
    return state


def _phase(recipe: Recipe, first: int, rank: int, stressed: bool) -> Iterator[list[Examples]]:
    size, parts = POOL_BATCHES * recipe.batch_size, POOLS // PASSES
    seeds = ([recipe.seed, number, rank] for number in itertools.count(first))
    pools = (examples.pool(seed, size, stressed)[0] for seed in seeds)
    held = collections.deque(itertools.islice(pools, POOLS - 1), POOLS)
    for number, newest in enumerate(pools, first):
        held.append(newest)
        whole = examples.joined([pool.take(slice(number % parts, None, parts)) for pool in held])
        order = torch.randperm(len(whole.chance), generator=torch.Generator().manual_seed(number))
        yield [whole.take(rows) for rows in order.split(recipe.batch_size)]


def rounds(recipe: Recipe, first: int, rank: int) -> Iterator[list[Examples]]:
    """Each round's batches, from the `first` on."""
    second = max(first, math.ceil(recipe.first_steps / ROUND))
    yield from itertools.islice(_phase(recipe, first, rank, stressed=False), second - first)
    yield from _phase(recipe, second, rank, stressed=True)


def expected_loss(network: PretrainedNetwork, output: Output, given: Examples) -> Tensor:
    """The likelihood's mean over a sale and none. A draw between them would tell a rare series
    little but noise, and even so its errors cost little, so it counts for more."""
    batch, chance = given
    usual = torch.sigmoid(pretrained.usual_logit(batch, network.places))
    weight, scale = usual**-RARITY * batch.target_mask, step_scales(batch)
    sold, unsold = (
        network.head.nll(output.raw, target, scale, weight=weight * share, reduction="sum")
        for target, share in ((batch.target, chance), (torch.zeros_like(chance), 1 - chance))
    )
    return (sold + unsold) / batch.target_mask.sum().clamp(min=1)


def step(state: TrainingState, forward: nn.Module, given: Examples, recipe: Recipe) -> Tensor:
    network, output = state.model, forward(given.batch)
    assert isinstance(network, PretrainedNetwork)
    largest = pretrained.largest_sale(given.batch, network.places)
    loss = expected_loss(network, limit_pull(output, given.batch, largest), given)
    balance = torch.stack([routing.switch_loss for routing in output.routings]).mean()
    state.optimizer.zero_grad()
    (loss + recipe.balance_weight * balance).backward()
    assert network.decoder.position.grad is not None
    network.decoder.position.grad.zero_()
    nn.utils.clip_grad_norm_(state.weights, 1.0, foreach=True)
    for group in state.optimizer.param_groups:
        group["lr"] = recipe.rate_at(state.step)
    state.optimizer.step()
    state.step += 1
    return loss.detach()


def pretrain(
    recipe: Recipe,
    out: str | Path,
    checkpoint: str | Path | None,
    device_name: str | None = None,
    start: str | Path | None = None,
) -> PretrainedNetwork:
    """A run that finds its checkpoint ends with the same result. Each rank makes its own demand.

    It goes on from the weights in `start`, if that is given.
    """
    device = distributed.pick_device(device_name)
    rank, ranks = distributed.join(device)
    about = {**dataclasses.asdict(recipe), "ranks": ranks}
    state = new_state(recipe, device)
    if start:
        fields, weights = storage.read(start, shipped.KIND)
        own = {name: tensor.shape for name, tensor in state.model.state_dict().items()}
        if own != {name: tensor.shape for name, tensor in weights.items()}:
            raise InputError(f"the network in {start} has other sizes or inputs than this run's")
        state.model.load_state_dict(weights)
        about["start"] = fields["about"]
    if saved := checkpoint and Checkpoint(checkpoint, json.dumps(about)):
        state.resume(saved)
    forward = nn.parallel.DistributedDataParallel(state.model) if ranks > 1 else state.model

    options = {"desc": "pretraining", "unit": "step", "mininterval": 10, "disable": rank > 0}
    with tqdm(total=recipe.steps, initial=state.step, **options) as bar:
        coming = rounds(recipe, state.step // ROUND, rank)
        while state.step < recipe.steps:
            batches = next(coming)[: recipe.steps - state.step]
            losses = torch.stack([step(state, forward, b.to(device), recipe) for b in batches])
            if not all(weight.isfinite().all() for weight in state.weights):
                raise TrainingDiverged(f"the weights are not finite at step {state.step}")
            bar.set_postfix_str(f"loss {losses.median():.4f}", refresh=False)
            bar.update(len(losses))
            if saved and rank == 0:
                state.save(saved)
    assert isinstance(state.model, PretrainedNetwork)
    if rank == 0:
        shipped.save(out, state.model, about)
    return state.model
