"""The state of a training run, and its trip to disk and back."""

from __future__ import annotations

import copy
import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from shmoe.errors import InputError
from shmoe.forecast._io.atomic import check_writable
from shmoe.forecast._store import storage
from shmoe.forecast.settings import Settings
from shmoe.nn.model import SwitchHurdle


class Checkpoint(NamedTuple):
    path: str | Path
    run: str  # what tells it from other runs
    more: tuple[storage.Fields, storage.Tensors] = {}, {}  # that is saved beside the state


class GuardedAverage:
    """A running average in `model`'s parameters, which stops at the first step that is not finite
    without a read from the device. `good_steps` counts the steps that it holds."""

    @torch.no_grad()
    def __init__(self, model: nn.Module, steps: int) -> None:
        self._parameters: list[Tensor] = list(model.parameters())
        self._flat = parameters_to_vector(self._parameters)
        parts = self._flat.split([p.numel() for p in self._parameters])
        self._parts = [part.view_as(p) for part, p in zip(parts, self._parameters, strict=True)]
        self._is_good = self._flat.new_ones((), dtype=torch.bool)
        self.good_steps = self._flat.new_full((), steps, dtype=torch.int64)

    @torch.no_grad()
    def add(self, weights: list[Tensor], share: float, evidence: Tensor) -> None:
        """The weights count only while `evidence`, which they gave, has always been finite."""
        self._is_good &= evidence.abs() < math.inf
        self.good_steps += self._is_good
        # A share of 0 would not do: 0 times an infinite weight is NaN.
        mixed = self._flat.lerp(parameters_to_vector(weights), share)
        torch.where(self._is_good, mixed, self._flat, out=self._flat)
        torch._foreach_copy_(self._parameters, self._parts)


class TrainingState:
    """Batches are drawn from (seed, step), so this is all that a resumed run needs."""

    def __init__(self, result: SwitchHurdle, settings: Settings) -> None:
        self.average = result  # a running average of `model`'s weights
        self.model = copy.deepcopy(result)
        self.networks = {"model": self.model, "average": result}  # that a checkpoint holds
        self.best: dict[str, Tensor] = {}  # the average that did best on the validation span
        self.step, self.best_loss, self.checks_since_best = 0, math.inf, 0
        self.weights: list[Tensor] = list(self.model.parameters())
        weights = self.weights
        groups = [
            {"params": [w for w in weights if w.dim() > 1], "weight_decay": settings.weight_decay},
            {"params": [w for w in weights if w.dim() <= 1], "weight_decay": 0.0},
        ]
        fused = weights[0].device.type in ("cpu", "cuda")
        self.optimizer: torch.optim.Optimizer = torch.optim.AdamW(
            groups, betas=(0.9, 0.98), fused=fused
        )

    def save(self, checkpoint: Checkpoint) -> None:
        path, run, (fields, tensors) = checkpoint
        parts = {name: network.state_dict() for name, network in self.networks.items()}
        parts |= {f"adam{i}": state for i, state in self.optimizer.state_dict()["state"].items()}
        tensors = tensors | storage.with_prefix("best", self.best)
        for name, part in parts.items():
            tensors |= storage.with_prefix(name, part)
        counters = [self.step, self.best_loss if self.best else None, self.checks_since_best]
        storage.write(path, "checkpoint", fields | {"run": run, "counters": counters}, tensors)

    def resume(self, checkpoint: Checkpoint) -> None:
        """If the file exists."""
        path, run, _ = checkpoint
        if not Path(path).exists():
            return check_writable(path)
        fields, tensors = storage.read(path, "checkpoint")
        if fields["run"] != run:
            raise InputError(
                f"the checkpoint {path} is from a run with other data or settings; "
                "delete it or name another file"
            )
        self.step, best_loss, self.checks_since_best = fields["counters"]
        self.best_loss = math.inf if best_loss is None else best_loss
        self.best = storage.under_prefix("best", tensors)
        for name, network in self.networks.items():
            network.load_state_dict(storage.under_prefix(name, tensors))
        groups = self.optimizer.state_dict()["param_groups"]
        state = {i: storage.under_prefix(f"adam{i}", tensors) for g in groups for i in g["params"]}
        self.optimizer.load_state_dict({"state": state, "param_groups": groups})
