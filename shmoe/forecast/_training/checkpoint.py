"""The state of a training run, and its trip to disk and back."""

from __future__ import annotations

import copy
import hashlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from shmoe.errors import InputError
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import storage
from shmoe.forecast._model.schema import PRETRAINED_SET
from shmoe.forecast.settings import VERSION_1, Settings
from shmoe.nn.model import SwitchHurdle

# The settings of format version 1, in the order in which they are hashed.
FIRST_SETTINGS = """
    h freq input_size max_steps seed futr_exog_list hist_exog_list stat_exog_list cat_exog_list
    id_col time_col target_col mask_col gaps ends duplicates negative fractional long_range d_model
    d_hidden d_decoder num_heads num_layers num_experts self_attention gate activation objective
    balance_weight epoch_steps batch_size learning_rate weight_decay forcing_share averaging_share
    unknown_rate recency val_size val_check_steps early_stop_patience_steps
""".split()  # noqa: SIM905


def _described(settings: Settings) -> dict[str, Any]:
    """A setting that came later counts only where it differs from its default. So adding one, or
    moving one, changes no earlier run's fingerprint."""
    values = settings.portable()
    del values["start"]  # the weights that a run starts from stand for it
    described = {name: values.pop(name) for name in FIRST_SETTINGS}
    version_2 = {name: values.pop(name) for name in VERSION_1}
    if version_2 != VERSION_1:
        described |= version_2
    return described | {k: v for k, v in sorted(values.items()) if v != getattr(type(settings), k)}


def fingerprint(panel: Panel, settings: Settings, start: nn.Module | None = None) -> str:
    """Tells one run from another, so that a checkpoint never continues on other data."""
    columns = [*panel.future.values(), *panel.past.values(), *panel.static.values()]
    described = [_described(settings), str(panel.grid[0]), [c.categories for c in columns]]
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in (panel.y, panel.stop, *(column.values for column in columns)):
        for rows in np.array_split(array, 64):
            digest.update(rows.tobytes())
    for tensor in start.state_dict().values() if start else ():
        digest.update(tensor.cpu().double().numpy().tobytes())
    return digest.hexdigest()


def _saved(settings: Settings) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
    path = settings.checkpoint
    return storage.read(path, "checkpoint") if path and Path(path).exists() else None


def resumed_settings(panel: Panel, settings: Settings) -> Settings:
    """A run that began in format version 1 ends with the features that it began with."""
    is_default = all(getattr(settings, name) == getattr(Settings, name) for name in VERSION_1)
    if not is_default or not (saved := _saved(settings)):
        return settings
    earlier = settings.replace(**VERSION_1)
    return earlier if saved[0]["run"] == fingerprint(panel, earlier) else settings


class Begun(NamedTuple):
    """The pretrained layers that a run began from, if any, and the feature set that they read.
    Its checkpoint holds them, so it ends as it would have, whatever weights ship by then."""

    layers: SwitchHurdle | None = None
    feature_set: int = PRETRAINED_SET


def begun(settings: Settings) -> Begun | None:
    """None if there is no checkpoint yet."""
    if not (saved := _saved(settings)):
        return None
    if not (start := saved[0].get("start")):
        return Begun()
    config = storage.config_from_json(start["network"], settings.backend)
    layers = storage.network_of(config, storage.under_prefix("start", saved[1]))
    return Begun(layers, start["feature_set"])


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
        self._start: dict[str, Any] | None = None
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

    def remember(self, start: SwitchHurdle, feature_set: int) -> None:
        """For `begun`."""
        self.networks["start"] = start
        self._start = {"network": storage.config_to_json(start.config), "feature_set": feature_set}

    def save(self, path: str | Path, run: str) -> None:
        parts = {name: network.state_dict() for name, network in self.networks.items()}
        parts |= {f"adam{i}": state for i, state in self.optimizer.state_dict()["state"].items()}
        tensors = storage.with_prefix("best", self.best)
        for name, part in parts.items():
            tensors |= storage.with_prefix(name, part)
        counters = [self.step, self.best_loss if self.best else None, self.checks_since_best]
        fields = {"run": run, "counters": counters, "start": self._start}
        storage.write(path, "checkpoint", fields, tensors)

    def load(self, path: str | Path, run: str) -> None:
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
