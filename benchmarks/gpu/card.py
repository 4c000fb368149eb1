"""The device that the stages run on: the current GPU, or a rehearsal's stand-in."""

from __future__ import annotations

import contextlib
import importlib.metadata
import platform
from collections.abc import Iterator

import torch

from benchmarks import cuda
from benchmarks.gpu.stages import Row
from shmoe.ops import backends

PACKAGES = ("torch", "triton", "transformers", "liger-kernel")
REHEARSED = "sm_90"


def describe(rehearse: bool) -> Row:
    versions = {"python": platform.python_version()}
    for name in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    card = f"an emulated {REHEARSED}" if rehearse else backends.device_name(torch.device("cuda"))
    return {"rehearsal": rehearse, "card": card, "versions": versions}


@contextlib.contextmanager
def opened(rehearse: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if rehearse:
            from benchmarks.gpu.rehearsal import standing_in

            stack.enter_context(standing_in(REHEARSED))
        cuda.leave_the_default_stream()
        torch.set_float32_matmul_precision("highest")  # GPU containers change the default
        torch.manual_seed(0)
        yield
