"""The training loop."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from shmoe.errors import InputError, TrainingDiverged
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed
from shmoe.forecast._training.batches import Batches
from shmoe.forecast._training.sampling import HeldOut
from shmoe.forecast._training.starts import Start
from shmoe.forecast._training.state import Checkpoint, GuardedAverage, TrainingState
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.objectives import hurdle_loss, hybrid_objective, probabilistic_objective

VALIDATION_WINDOWS, VALIDATION_BATCH = 2048, 256
# A run holds sales out if it would see each of at least so many values so many times.
LEAST_TO_HOLD_OUT, PASSES_TO_HOLD_OUT = 40, 2
HELD_OUT_CHECKS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85)  # as shares of the run
CHECK_STEPS = 25  # between two reads from the device, each of which leaves a GPU idle


def known_values(panel: Panel) -> int:
    return int(sum(np.count_nonzero(~np.isnan(rows)) for rows in np.array_split(panel.y, 64)))


def default_steps(panel: Panel) -> int:
    """More data supports more steps before the model learns its noise."""
    return int(np.clip(round(2 * math.sqrt(known_values(panel)), -2), 200, 6000))


def learning_rate_factor(step: int, steps: int) -> float:
    """A short warm-up, then a straight line down to zero."""
    return min((step + 1) / (0.05 * steps + 1), (steps - step) / (0.95 * steps), 1)


def in_batches(rows: np.ndarray, origins: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The first of these windows, a batch at a time."""
    firsts = range(0, min(len(rows), VALIDATION_WINDOWS), VALIDATION_BATCH)
    return [(rows[i : i + VALIDATION_BATCH], origins[i : i + VALIDATION_BATCH]) for i in firsts]


def latest_windows(
    panel: Panel, schema: Schema, periods: int, every: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A sample of those that start in the last `periods`, a batch at a time."""
    starts = np.arange(panel.periods - periods, panel.periods, every)
    rows, origins = (grid.ravel() for grid in np.meshgrid(schema.row_order(panel), starts))
    order = np.random.default_rng(seed).permutation(len(rows))
    return in_batches(rows[order], origins[order])


def _validation_batches(panel: Panel, schema: Schema, settings: Settings) -> list[Batch]:
    windows = Windows(panel, schema)
    parts = latest_windows(panel, schema, settings.val_size, settings.h, settings.seed)
    return [windows.batch(*part) for part in parts]


def _held_out_batches(windows: Windows, held: HeldOut) -> list[Batch]:
    batches = []
    for part in in_batches(held.rows, held.origins):
        batches.append(windows.batch(*part))
        batches[-1].target_mask.logical_and_(torch.from_numpy(held.mask(*part)))
    return batches


class Trainer:
    """Trains a copy of the start's network on a panel whose suspects are treated. `result` holds
    the averaged weights, and is usable whenever `run` stops.

    A long run of a new network on little data keeps some sales aside, to see when it begins to
    learn the others by heart.
    """

    def __init__(
        self, panel: Panel, settings: Settings, start: Start, checkpoint: Checkpoint | None = None
    ) -> None:
        self.panel, self.settings, self.schema = panel, settings, start.schema
        history = panel.without_last(settings.val_size)
        self.steps = settings.max_steps or default_steps(history)
        self.device = distributed.pick_device(settings.device)
        self._rank, self._ranks = distributed.join(self.device)
        if settings.batch_size < self._ranks:
            raise InputError(f"batch_size is {settings.batch_size}, below the {self._ranks} ranks")
        self._windows = Windows(history, self.schema)
        self._held: HeldOut | None = None
        self._validation: list[Batch] = []
        self._checks: set[int] = set()
        self._plan_checks(history, holds_out=not start.is_trained)
        self._batches = Batches(self._windows, settings, self.steps, self._held)

        self.result = copy.deepcopy(start.network).to(self.device, torch.float32)
        self.state, self._checkpoint = TrainingState(self.result, settings), checkpoint
        if checkpoint:
            self.state.resume(checkpoint)
        self._average = GuardedAverage(self.result, self.state.step)

    def _plan_checks(self, history: Panel, holds_out: bool) -> None:
        settings, batches = self.settings, []
        if settings.val_size:
            batches = _validation_batches(self.panel, self.schema, settings)
            self._checks = set(range(0, self.steps, settings.val_check_steps))
        elif holds_out and self.schema.anchored and self._could_memorise(known_values(history)):
            self._held = HeldOut(history, self.schema, settings.seed)
            batches = _held_out_batches(self._windows, self._held)
            self._checks = {math.ceil(share * self.steps) for share in HELD_OUT_CHECKS}
        self._validation = [batch.to(self.device) for batch in batches]

    @torch.enable_grad()
    def run(self) -> None:
        state, settings = self.state, self.settings
        forward: nn.Module = state.model
        if self._ranks > 1:
            forward = nn.parallel.DistributedDataParallel(state.model)
        quiet = not settings.progress or self._rank > 0
        options = {"desc": "training", "unit": "step", "mininterval": 1, "leave": False}
        with tqdm(total=self.steps, initial=state.step, disable=quiet, **options) as bar:
            while not self._finished():
                loss = self._step(forward)
                bar.update()
                step, is_last = state.step, state.step == self.steps
                validates = self._validation and (step in self._checks or is_last)
                saves = self._checkpoint and step % settings.checkpoint_steps == 0
                if validates or saves or is_last or step % CHECK_STEPS == 0:
                    bar.set_postfix_str(f"loss {self._check(loss):.3f}", refresh=False)
                if validates:
                    self._validate()
                if self._checkpoint and (saves or self._finished()) and self._rank == 0:
                    state.save(self._checkpoint)
        if state.best:
            self.result.load_state_dict(state.best)

    def passes(self) -> float:
        """How often the run has seen the mean known sale."""
        return self._passes(self.state.step, known_values(self.panel))

    def _passes(self, steps: int, known: int) -> float:
        return steps * self.settings.batch_size * self.settings.h / max(1, known)

    def _could_memorise(self, known: int) -> bool:
        if self.settings.objective == "hybrid":  # the likelihood is not its judge
            return False
        return known >= LEAST_TO_HOLD_OUT and self._passes(self.steps, known) >= PASSES_TO_HOLD_OUT

    def _finished(self) -> bool:
        patience = self.settings.early_stop_patience_steps if self.settings.val_size else math.inf
        return self.state.step >= self.steps or self.state.checks_since_best >= patience

    def _loss(self, forward: nn.Module) -> Tensor:
        """Every rank draws the same batch and takes its own share of it."""
        settings, step, head = self.settings, self.state.step, self.state.model.head
        whole, rng = self._batches.take(step)
        forcing = 1 - step / max(1, settings.forcing_share * self.steps)

        own = slice(self._rank, None, self._ranks)
        known = whole.target_mask.numpy()
        share = self._ranks * int(known[own].sum()) / max(1, int(known.sum()))
        batch, forced = Batch(*(distributed.send(t[own], self.device) for t in whole)), None
        if forcing > 0:
            drawn = torch.from_numpy(rng.random(whole.target.shape) < forcing)
            forced = distributed.send(drawn[own], self.device)
        output, batch = self._windows.features.train_on(
            forward, batch, forced, self._windows.places
        )
        if settings.objective == "hybrid":
            return share * hybrid_objective(head, output, batch, step // settings.epoch_steps)
        return share * probabilistic_objective(head, output, batch, settings.balance_weight)

    def _step(self, forward: nn.Module) -> Tensor:
        """Reads nothing from the device."""
        state, settings = self.state, self.settings
        weights, loss = state.weights, self._loss(forward)
        for weight in weights:
            weight.grad = None
        loss.backward()
        norm = nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        share = 1 / (1 + settings.averaging_share * state.step)
        self._average.add(weights, share, norm + loss.detach())
        for group in state.optimizer.param_groups:
            group["lr"] = settings.learning_rate * learning_rate_factor(state.step, self.steps)
        state.optimizer.step()
        state.step += 1
        return loss.detach()

    def _check(self, loss: Tensor) -> float:
        """The loss, if every step so far was finite."""
        value, lost = torch.stack([loss, self.state.step - self._average.good_steps]).tolist()
        if lost:
            self.state.step -= int(lost)
            raise TrainingDiverged(
                f"the loss is not finite at step {self.state.step + 1}; the last good weights are "
                "kept. Try a lower learning_rate"
            )
        return value

    @torch.no_grad()
    def _validate(self) -> None:
        state, model = self.state, self.result
        losses = [
            hurdle_loss(model.head, model(batch), batch) * batch.target_mask.sum()
            for batch in self._validation
        ]
        total = torch.stack(losses).sum()
        if self._ranks > 1:  # ranks must agree on when to stop, whatever their rounding
            torch.distributed.broadcast(total, 0)
        state.checks_since_best += 1
        if (value := float(total)) < state.best_loss:
            state.best = {name: tensor.clone() for name, tensor in model.state_dict().items()}
            state.best_loss, state.checks_since_best = value, 0
