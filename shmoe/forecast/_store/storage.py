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
from shmoe.forecast._io.atomic import replacing
from shmoe.nn.config import SwitchHurdleConfig
from shmoe.nn.model import SwitchHurdle
from shmoe.ops.backends import BackendName

VERSION = 5
Fields = dict[str, Any]
Tensors = dict[str, Tensor]


def _digest(tensors: Tensors) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def as_bytes(kind: str, fields: Fields, tensors: Tensors) -> tuple[bytes, str]:
    """Also their checksum."""
    text = json.dumps(fields)
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    tensors["json"] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    metadata = {"format": f"shmoe {kind}", "version": str(VERSION), "sha256": _digest(tensors)}
    return safetensors.torch.save(tensors, metadata), metadata["sha256"]


def write(path: str | Path, kind: str, fields: Fields, tensors: Tensors) -> None:
    with replacing(path) as draft:
        draft.write_bytes(as_bytes(kind, fields, tensors)[0])


def refuse_newer(what: object, version: int) -> None:
    if version > VERSION:
        raise InputError(
            f"{what} has format version {version}, but this shmoe reads up to {VERSION}; "
            "upgrade shmoe"
        )


def checksum(path: str | Path) -> str | None:
    """The one in its header, if it has one."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("sha256")
    except (safetensors.SafetensorError, OSError):
        return None


def read(path: str | Path, kind: str) -> tuple[Fields, Tensors]:
    """The fields include the header's "version" and "sha256"."""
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
    version = int(text) if (text := metadata.get("version", "")).isdecimal() else 0
    refuse_newer(path, version)
    if not version or metadata.get("sha256") != _digest(tensors):
        raise InputError(f"{path} is damaged: its checksum does not match its contents")
    fields = json.loads(tensors.pop("json").numpy().tobytes())
    return fields | {"version": version, "sha256": metadata["sha256"]}, tensors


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
