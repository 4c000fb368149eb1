"""Where work runs: the device, and this process's place under `torchrun`."""

from __future__ import annotations

import atexit
import hashlib
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from shmoe.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

PATIENCE = 1.0  # seconds that a rank whose share is done waits for the others to turn up
WRITE_PATIENCE = 60.0
_calls: Counter[str] = Counter()
_unwritten: dict[Path, str] = {}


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
    return place()


def place() -> tuple[int, int]:
    return (dist.get_rank(), dist.get_world_size()) if _in_group() else (0, 1)


def share(
    run: Callable[[Task], Result], tasks: Sequence[Task], inputs: Callable[[], Iterable[object]]
) -> Iterator[tuple[Task, Result]]:
    """Every task and its result, in order. `inputs` gives all that the results depend on.

    A program may predict on rank 0 alone, or on each rank's own data, and a collective would then
    hang. So ranks sign in under a digest of the inputs, and exchange results only if all have.
    """
    (rank, ranks), done = place(), dict[int, Result]()
    if ranks > 1 and len(tasks) > 1:
        store, key = dist.distributed_c10d._get_default_store(), _key(inputs())
        store.add(key, 1)
        done = {i: run(tasks[i]) for i in range(rank, len(tasks), ranks)}
        deadline = time.monotonic() + PATIENCE
        while not (is_full := store.add(key, 0) == ranks) and time.monotonic() < deadline:
            time.sleep(0.01)
        # The first rank to get here decides for all.
        if store.compare_set(f"{key}/way", "", "shared" if is_full else "alone") == b"shared":
            parts: list[Any] = [None] * ranks
            dist.all_gather_object(parts, done)
            done = {i: result for part in parts for i, result in part.items()}
    return ((task, done.pop(i) if i in done else run(task)) for i, task in enumerate(tasks))


def write(
    path: str | Path, run: Callable[[], None], contents: Callable[[], Iterable[object]]
) -> None:
    """Rank 0 runs it, and nobody waits, as a program may save on that rank alone. Another rank
    notes what it would have written, for `await_write`."""
    if is_main():
        run()
    if place()[1] > 1:
        key = f"{_key(contents())}/written"
        if is_main():
            dist.distributed_c10d._get_default_store().set(key, "")
        else:
            _unwritten[Path(path).resolve()] = key


def await_write(path: str | Path) -> None:
    """Until rank 0 has written what this rank last saved there."""
    if (key := _unwritten.pop(Path(path).resolve(), None)) is None or not _in_group():
        return
    store, deadline = dist.distributed_c10d._get_default_store(), time.monotonic() + WRITE_PATIENCE
    while not store.check([key]):
        if time.monotonic() > deadline:
            warnings.warn(f"rank 0 has not saved this rank's model to {path}", stacklevel=4)
            return
        time.sleep(0.01)


def _key(inputs: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for value in inputs:
        if isinstance(value, np.ndarray):
            for rows in np.array_split(np.atleast_1d(value), 1 + value.size // 2**22):
                digest.update(rows.tobytes())
        else:
            digest.update(ascii(value).encode())
    _calls[name := digest.hexdigest()] += 1
    return f"shmoe/{name}/{_calls[name]}"


def is_main() -> bool:
    """Whether this is the process that prints and writes."""
    if _in_group():
        return dist.get_rank() == 0
    return "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("RANK") == "0"


def is_alone() -> bool:
    return "TORCHELASTIC_RUN_ID" not in os.environ and place()[1] == 1


def _in_group() -> bool:
    return dist.is_available() and dist.is_initialized()
