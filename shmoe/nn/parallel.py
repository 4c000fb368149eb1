"""Expert parallelism: shards a model's experts over a DeviceMesh, alone or with DDP or FSDP2."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from shmoe.nn.holders import projections_of
from shmoe.nn.moe import SwitchMoE
from shmoe.ops.exchange import is_sharded

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

Model = TypeVar("Model", bound=nn.Module)


def _check_shardable(path: str, weights: Any, mesh: DeviceMesh) -> None:
    if is_sharded(weights):
        raise ValueError(
            f"{path} is sharded already. Call expert_parallel once, before fully_shard"
        )
    if type(weights) is not nn.Parameter:
        raise TypeError(
            f"{path} is a {type(weights).__name__}, but must be a plain parameter of floats"
        )
    if len(weights) % mesh.size():
        raise ValueError(
            f"{path} has {len(weights)} experts, which {mesh.size()} ranks cannot share evenly"
        )
    if weights.device.type not in ("meta", "cpu", mesh.device_type):
        raise ValueError(f"{path} is on {weights.device}, but the mesh is of {mesh.device_type}")


def _hide_from_ddp(model: Any, paths: list[str]) -> None:
    """DDP looks for a root's own parameter both with a leading dot and without."""
    hidden = {*getattr(model, "_ddp_params_and_buffers_to_ignore", ()), *paths}
    model._ddp_params_and_buffers_to_ignore = hidden | {path.lstrip(".") for path in paths}


def expert_parallel(model: Model, mesh: DeviceMesh) -> Model:
    """Shards the experts of every `SwitchMoE` in `model` over the one-dimensional `mesh`, in place.

    Their weights become DTensors with the values of the mesh's first rank, and their gradients are
    means over its ranks. All other parameters stay whole, for DDP or FSDP2. An error leaves the
    model as it was.
    """
    from torch.distributed.tensor import Shard, distribute_tensor

    if mesh.ndim != 1:
        raise ValueError(f'mesh has {mesh.ndim} dimensions, but must have one, as mesh["ep"] has')
    places = {
        f"{path}.{name}": (layer, name)
        for path, layer in model.named_modules()
        if isinstance(layer, SwitchMoE)
        for name in projections_of(layer)
    }
    if not places:
        raise ValueError(f"this {type(model).__name__} holds no SwitchMoE")
    for path, (layer, name) in places.items():
        _check_shardable(path.lstrip("."), getattr(layer, name), mesh)
    if mesh.size() == 1 < dist.get_world_size():  # all ranks hold all experts, like any weights
        return model

    sharded: dict[torch.Tensor, nn.Parameter] = {}  # so that tied weights stay tied
    for layer, name in places.values():
        whole = getattr(layer, name)
        if whole not in sharded:
            part = distribute_tensor(whole.detach(), mesh, [Shard(0)])
            sharded[whole] = nn.Parameter(part, whole.requires_grad)
        setattr(layer, name, sharded[whole])
    if mesh.size() == dist.get_world_size():  # no expert has a replica, so DDP may pass over them
        _hide_from_ddp(model, list(places))
    return model


def expert_placement(mesh: DeviceMesh) -> Callable[[nn.Parameter], Any]:
    """A `shard_placement_fn` for `fully_shard` on a mesh of all ranks. It shards what
    `expert_parallel` has sharded over `mesh` alone, whose ranks hold the same experts.

    With two dimensions, `mesh` replicates over the first and shards over the second, as for HSDP.
    """
    from torch.distributed.fsdp._fully_shard import _fsdp_common as fsdp
    from torch.distributed.tensor import Shard

    if not hasattr(fsdp, "ShardPlacementResult"):
        raise RuntimeError(
            f"FSDP2 takes no second mesh in torch {torch.__version__}; use 2.13 or later, or DDP"
        )
    if mesh.ndim > 2:
        raise ValueError(f"mesh has {mesh.ndim} dimensions, but must have one or two")
    info = fsdp.FSDPMeshInfo(mesh, 0) if mesh.ndim == 1 else fsdp.HSDPMeshInfo(mesh, 1, 0)

    def place(parameter: Any) -> Any:
        if not is_sharded(parameter) or parameter.dim() != 3:
            return None
        # Whole experts need no copy when they are gathered, but a rank may hold too few.
        by_experts = len(parameter.to_local()) % info.shard_mesh_size == 0
        return fsdp.ShardPlacementResult(Shard(0 if by_experts else 1), info)

    return place
