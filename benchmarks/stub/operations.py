"""Counts what a block of code would ask of a GPU."""

from __future__ import annotations

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# They launch nothing.
FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_record_function")
# Each waits for the device.
READS = ("_local_scalar_dense", "nonzero", "bincount", "masked_select", "unique", "equal")


class DeviceOperations(TorchDispatchMode):
    """Counts torch's operators by name. shmoe's own are opened up, to count those that they call;
    the stub counts their launches."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    @property
    def reads(self) -> int:
        return sum(count for name, count in self.counts.items() if name.startswith(READS))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if op.namespace == "shmoe":
            with self:
                return op.redispatch(
                    torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs
                )
        if not op.is_view and not name.startswith(FREE):
            self.counts[name] += 1
        return op(*args, **kwargs)
