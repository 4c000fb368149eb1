"""The shipped weights, and how a panel's horizon and covariates join them."""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from shmoe.forecast._inputs.groups import Places
from shmoe.forecast._inputs.pretrained.network import PretrainedNetwork
from shmoe.forecast._store import storage
from shmoe.ops.backends import BackendName

SHIPPED = Path(__file__).with_name("weights.safetensors")
KIND = "pretrained network"
FEATURES = {"past": "encoder.features", "future": "decoder.features", "static": "static"}


def save(path: str | Path, network: PretrainedNetwork, about: dict[str, Any]) -> None:
    config = storage.config_to_json(network.config)
    fields = {"network": config, "places": network.places, "about": about}
    storage.write(path, KIND, fields, network.state_dict())


@functools.cache
def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    return storage.read(path, KIND)


@torch.no_grad()
def start(
    sizes: dict[str, Any], places: dict[str, Places], backend: BackendName
) -> PretrainedNetwork:
    """The shipped network, for batches of these `sizes` and `places`. An input that it was not
    pretrained on starts with no effect, and it tells the steps apart by their inputs alone."""
    fields, weights = _read(SHIPPED)
    config = dataclasses.replace(storage.config_from_json(fields["network"], backend), **sizes)
    network = storage.untrained(config)
    state = {name: torch.zeros_like(tensor) for name, tensor in network.state_dict().items()}
    own = {"decoder.position", *(f"{layer}.weight" for layer in FEATURES.values())}
    state |= {name: tensor for name, tensor in weights.items() if name not in own}
    for group, layer in FEATURES.items():
        for name, columns in fields["places"][group].items():
            learned = weights[f"{layer}.weight"][:, slice(*columns)]
            state[f"{layer}.weight"][:, slice(*places[group][name])] = learned
    network.load_state_dict(state)
    return PretrainedNetwork.around(network, places)
