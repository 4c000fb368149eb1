"""The file format of models and checkpoints: one safetensors file, and no pickle.

The header's metadata holds `format`, `version` and a `sha256` of all tensors. The tensor "json"
holds the other fields as UTF-8, because a header is too small for millions of ids.
"""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from shmoe.errors import InputError
from shmoe.forecast._files.atomic import replacing
from shmoe.nn.config import SwitchHurdleConfig
from shmoe.nn.model import SwitchHurdle
from shmoe.ops.backends import BackendName

VERSION = 4


def _digest(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write(path: str | Path, kind: str, fields: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    text = json.dumps(fields)
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    tensors["json"] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    metadata = {"format": f"shmoe {kind}", "version": str(VERSION), "sha256": _digest(tensors)}
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def read(path: str | Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not Path(path).is_file():
        raise InputError(f"there is no {kind} file at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise InputError(f"{path} is damaged, or is not a shmoe {kind}: {error}") from error
    if metadata.get("format") != f"shmoe {kind}":
        raise InputError(f"{path} is not a shmoe {kind}")
    version = metadata.get("version", "")
    if version.isdecimal() and int(version) > VERSION:
        raise InputError(
            f"{path} has format version {version}, but this shmoe reads up to {VERSION}; "
            "upgrade shmoe"
        )
    if version not in map(str, range(1, VERSION + 1)) or metadata.get("sha256") != _digest(tensors):
        raise InputError(f"{path} is damaged: its checksum does not match its contents")
    return json.loads(tensors.pop("json").numpy().tobytes()), tensors


def with_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {k.removeprefix(start): t for k, t in tensors.items() if k.startswith(start)}


def config_to_json(config: SwitchHurdleConfig) -> dict[str, Any]:
    return {name: value for name, value in vars(config).items() if name != "backend"}


def config_from_json(saved: dict[str, Any], backend: BackendName) -> SwitchHurdleConfig:
    fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
    return SwitchHurdleConfig(**fields, backend=backend)


def untrained(config: SwitchHurdleConfig) -> SwitchHurdle:
    """In float32 on the CPU. It leaves torch's random numbers as they were."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        return SwitchHurdle(config).float()


def network_of(config: SwitchHurdleConfig, weights: dict[str, Tensor]) -> SwitchHurdle:
    network = untrained(config)
    network.load_state_dict(weights)
    return network
