"""Pretrains the network on made-up demand."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn
from tqdm.auto import tqdm

from shmoe.errors import InputError, TrainingDiverged
from shmoe.forecast._model import distributed, storage
from shmoe.forecast._model.frozen.pull import limit_pull
from shmoe.forecast._model.pretrained import network as pretrained
from shmoe.forecast._model.pretrained.network import PretrainedNetwork
from shmoe.forecast._pretraining import examples
from shmoe.forecast._pretraining.soap import Soap
from shmoe.forecast._training.checkpoint import TrainingState
from shmoe.forecast._training.loop import learning_rate_factor
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch, SwitchHurdleConfig
from shmoe.nn.model import SwitchHurdle
from shmoe.nn.objectives import hurdle_loss

POOL_BATCHES, PASSES = 128, 2  # a pool of windows is shuffled, and read so many times
ROUND = POOL_BATCHES * PASSES  # steps, after which a checkpoint is written
# Plain changes and new series are too rare in the prior to be learned well, so a short and gentle
# second phase stresses them. The result is the mean of the weights after each phase.
SECOND_PHASE, SECOND_RATE = 1 / 9, 0.2  # as shares of the steps and of the learning rate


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
    batch, places = examples.pool([0], 1)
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


def round_of(recipe: Recipe, number: int, rank: int) -> Iterator[Batch]:
    size, is_second = POOL_BATCHES * recipe.batch_size, number * ROUND >= recipe.first_steps
    whole, _ = examples.pool([recipe.seed, number, rank], size, stressed=is_second)
    generator = torch.Generator().manual_seed(number)
    for _ in range(PASSES):
        for rows in torch.randperm(len(whole.last), generator=generator).split(recipe.batch_size):
            yield Batch(*(tensor[rows] for tensor in whole))


def step(state: TrainingState, forward: nn.Module, batch: Batch, recipe: Recipe) -> torch.Tensor:
    output = forward(batch)
    assert isinstance(state.model, PretrainedNetwork)
    limited = limit_pull(output, batch, pretrained.largest_sale(batch, state.model.places))
    loss = hurdle_loss(state.model.head, limited, batch)
    balance = torch.stack([routing.switch_loss for routing in output.routings]).mean()
    state.optimizer.zero_grad()
    (loss + recipe.balance_weight * balance).backward()
    assert state.model.decoder.position.grad is not None
    state.model.decoder.position.grad.zero_()
    nn.utils.clip_grad_norm_(state.weights, 1.0, foreach=True)
    for group in state.optimizer.param_groups:
        group["lr"] = recipe.rate_at(state.step)
    state.optimizer.step()
    state.step += 1
    if state.step in (recipe.first_steps, recipe.steps):
        share = 1.0 if state.step == recipe.first_steps else 0.5
        for mean, weight in zip(state.average.parameters(), state.weights, strict=True):
            mean.data.lerp_(weight.data, share)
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
        fields, weights = storage.read(start, pretrained.KIND)
        own = {name: tensor.shape for name, tensor in state.model.state_dict().items()}
        if own != {name: tensor.shape for name, tensor in weights.items()}:
            raise InputError(f"the network in {start} has other sizes or inputs than this run's")
        state.model.load_state_dict(weights)
        about["start"] = fields["about"]
    if checkpoint and Path(checkpoint).exists():
        state.load(checkpoint, json.dumps(about))
    forward = nn.parallel.DistributedDataParallel(state.model) if ranks > 1 else state.model

    options = {"desc": "pretraining", "unit": "step", "mininterval": 10, "disable": rank > 0}
    with tqdm(total=recipe.steps, initial=state.step, **options) as bar:
        while state.step < recipe.steps:
            batches = zip(
                range(recipe.steps - state.step),
                round_of(recipe, state.step // ROUND, rank),
                strict=False,
            )
            losses = torch.stack([step(state, forward, b.to(device), recipe) for _, b in batches])
            if not all(weight.isfinite().all() for weight in state.weights):
                raise TrainingDiverged(f"the weights are not finite at step {state.step}")
            bar.set_postfix_str(f"loss {losses.median():.4f}", refresh=False)
            bar.update(len(losses))
            if checkpoint and rank == 0:
                state.save(checkpoint, json.dumps(about))
    assert isinstance(state.average, PretrainedNetwork)
    if rank == 0:
        pretrained.save(out, state.average, about)
    return state.average
