"""For a caller who plans and runs launches itself. Released as part of `launch`."""

from __future__ import annotations

from collections.abc import Iterable

import torch

from shmoe_kernels.triton import driver
from shmoe_kernels.triton.launch import Launch, Target


def target_of(device: torch.device) -> Target:
    """The target of `device`, at torch's current matmul precision."""
    with driver.made_current(device):
        return driver.target_of(driver.current_device(), driver.allows_tf32())


def run(launches: Iterable[Launch], device: torch.device) -> None:
    """Runs launches that hold tensors, on the current stream of `device`."""
    with driver.made_current(device):
        for launch in launches:
            if launch.programs:
                values = list(launch.arguments.values())
                driver.compile_launch(launch, driver.current_device(), values)
                driver.launch_ordinarily(launch, values)
