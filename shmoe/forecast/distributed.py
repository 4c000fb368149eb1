"""Where training runs: the device, and this process's place under `torchrun`."""

from __future__ import annotations

import atexit
import os

import torch
import torch.distributed as dist
from torch import Tensor

from shmoe.errors import InputError


def pick_device(name: str | None) -> torch.device:
    """A GPU with no number is this rank's own, or outside a launcher the current one."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if str(name) == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"device {name!r} cannot be used: {str(error).splitlines()[0]}") from error


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)` from the host, without waiting for a GPU's earlier work."""
    if device.type != "cuda":
        return tensor.to(device)
    return tensor.pin_memory().to(device, non_blocking=True)


def join(device: torch.device) -> tuple[int, int]:
    """This process's rank and the number of ranks. Under `torchrun` it starts the process group."""
    if dist.is_available() and not dist.is_initialized() and "TORCHELASTIC_RUN_ID" in os.environ:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return (dist.get_rank(), dist.get_world_size()) if _in_group() else (0, 1)


def is_main() -> bool:
    """Whether this is the process that prints and writes."""
    if _in_group():
        return dist.get_rank() == 0
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("RANK") == "0"


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()
