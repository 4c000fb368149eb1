"""Balancing without a loss: a bias on the choice of experts, which moves against their load."""

from __future__ import annotations

import warnings
import zlib
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from shmoe.ops.exchange import checksum, is_sharded


def _count(load: Tensor, counts: Tensor) -> None:
    if torch._C._current_graph_task_id() == -1:  # or else a checkpoint is recomputing the call
        load += counts


# Compiled code runs again when a checkpoint recomputes it, so only an op can tell the two apart.
_count_when_run = torch.library.custom_op("shmoe::count_load", _count, mutates_args=["load"])


def new_load(experts: int, device: torch.device | str | None) -> Tensor:
    """Slots on each expert since the last update. DDP would overwrite a buffer with rank 0's."""
    with torch.inference_mode(False):
        return torch.zeros(experts, dtype=torch.int64, device=device)


def _load_on(layer: Any, device: torch.device) -> Tensor:
    """The layer's load. Loaders move its parameters and buffers, but know nothing of this."""
    load = layer._load
    if load.device != device:
        layer._load = new_load(len(load), device)
        if not load.is_meta:
            layer._load += load.to(device)
    return layer._load


def add_load(layer: nn.Module, counts: Tensor) -> None:
    count: Any = _count_when_run if torch.compiler.is_compiling() else _count
    count(_load_on(layer, counts.device), counts)


def _mark_of(layer: Any) -> Tensor:
    """What tells it from another layer: its router's checksum, where that can be read."""
    router = layer._parameters.get("router_weight")
    if router is None or hasattr(router, "_fsdp_flattened"):  # FSDP1 holds it in pieces
        return layer.routing_bias.new_zeros((), dtype=torch.int64)
    router = router.to(layer.routing_bias.device)  # FSDP2 may have offloaded it
    return checksum(router.full_tensor() if is_sharded(router) else router)


def _refuse_other_layers(model: nn.Module, layers: dict[str, Any]) -> None:
    """Pipeline stages may give their layers the same names, so the first one's values count too."""
    if layers:
        first = _mark_of(next(iter(layers.values())))
    else:
        device = next(model.parameters(), torch.empty(0)).device
        first = torch.zeros((), dtype=torch.int64, device=device)
    sizes = [(path, layer.num_experts) for path, layer in layers.items()]
    mark = first + zlib.crc32(repr(sizes).encode())
    both = torch.stack([mark, -mark])
    dist.all_reduce(both, dist.ReduceOp.MAX)
    if both.sum():
        raise ValueError(
            "the ranks hold different SwitchMoE layers, so their loads must not be added. For "
            "pipeline stages, give group= the ranks that hold the same ones, such as "
            'mesh["dp"].get_group(). Replicas differ if their gradients are not averaged over all'
        )


@torch.no_grad()
def update_routing_bias(model: nn.Module, *, group: Any = None) -> None:
    """bias += bias_rate * sign(mean load - load), in each SwitchMoE of the model.

    The load is that of the calls in training mode since the last update. Under torch.distributed it
    is summed over `group`, and each of its ranks must make this call. The default is all ranks,
    after a check that they hold the same layers, which waits for the device.
    """
    named = {path: m for path, m in model.named_modules() if vars(m).get("_load") is not None}
    layers: list[Any] = list(named.values())
    is_distributed = dist.is_available() and dist.is_initialized()
    if is_distributed and group is None:
        _refuse_other_layers(model, named)
    if not layers:
        message = "no SwitchMoE of this model has a routing_bias; build them with a bias_rate"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return
    own = [_load_on(layer, layer.routing_bias.device) for layer in layers]
    totals = torch.cat([load.to(own[0].device) for load in own])
    if is_distributed:
        dist.all_reduce(totals, group=group)
    for layer, load in zip(layers, totals.split([len(load) for load in own]), strict=True):
        step = (load.sum() - len(load) * load).sign()  # in integers, so an even load is exactly 0
        layer.routing_bias = layer.routing_bias.float()  # FSDP1 casts buffers behind `_apply`
        layer.routing_bias.add_(step.to(layer.routing_bias), alpha=layer.bias_rate)
        layer._load.zero_()
