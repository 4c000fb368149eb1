"""Runs Triton's real binder, compiler and launcher over a driver that runs nothing.

Inside `stub_gpu`, CPU and meta tensors stand for a GPU's, and no kernel writes its outputs.
It needs Linux, a C compiler, and a process without the interpreter or a real driver.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.driver import CudaDriver, CudaLauncher

from shmoe.ops import backends, operation
from shmoe_kernels.triton import driver, program

# KiB of shared memory that one block may use, and the processors of a typical card.
GPUS = {
    "sm_75": (64, 40),
    "sm_80": (163, 108),
    "sm_86": (99, 82),
    "sm_89": (99, 128),
    "sm_90": (227, 132),
    "sm_100": (227, 148),
    "sm_120": (99, 170),
    "gfx942": (64, 304),
    "gfx1100": (64, 96),
}
MACHINE = [*GPUS, "sm_80"]  # the stub's devices; a twin shows what is kept for each device


class StubDriver(CudaDriver):
    """An AMD device gets its real binder and compiler, but no launcher."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.library = _load_library(Path(self._folder.name))
        for name, column, unit in (("stub_shared", 0, 1024), ("stub_processors", 1, 1)):
            values = (ctypes.c_int * len(MACHINE)).in_dll(self.library, name)
            values[:] = [unit * GPUS[gpu][column] for gpu in MACHINE]
        super().__init__()
        self.device = self.stream = 0
        self.get_current_device = lambda: self.device
        self.get_current_stream = lambda _: self.stream
        self.launcher_cls = self._launcher

    def get_current_target(self) -> GPUTarget:
        name = MACHINE[self.device]
        if name.startswith("sm_"):
            return GPUTarget("cuda", int(name[3:]), 32)
        return GPUTarget("hip", name, 64 if name.startswith("gfx9") else 32)

    def _launcher(self, source: Any, metadata: Any) -> Any:
        is_cuda = metadata.target.backend == "cuda"
        return CudaLauncher(source, metadata) if is_cuda else lambda *_: None

    @property
    def launches(self) -> int:
        return ctypes.c_long.in_dll(self.library, "stub_launches").value


def _load_library(folder: Path) -> ctypes.CDLL:
    path, source = folder / "libcuda.so.1", Path(__file__).with_name("libcuda.c")
    flags = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", path], check=True)
    (folder / "libcuda.so").symlink_to(path)
    library = ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL)
    if not hasattr(ctypes.CDLL("libcuda.so.1"), "stub_launches"):
        raise RuntimeError("this process has loaded a real CUDA driver, so the stub cannot run")
    triton.knobs.nvidia.libcuda_path = str(folder)
    return library


@functools.cache
def stub_driver() -> StubDriver:
    if driver.INTERPRETED:
        raise RuntimeError("the stub needs a process without TRITON_INTERPRET")
    return StubDriver()


@contextlib.contextmanager
def stub_gpu(name: str = "sm_80") -> Iterator[StubDriver]:
    stub, config = stub_driver(), triton.runtime.driver
    stub.device, stub.stream = MACHINE.index(name), 0
    with (
        mock.patch.object(config, "_active", stub),
        mock.patch.object(torch.Tensor, "is_cpu", False),
        mock.patch.object(backends, "triton_devices", lambda: ("cpu",)),  # noqa: PT008 (timed)
        mock.patch.object(backends, "HAS_NATIVE", False),
        mock.patch.object(operation, "_kernels", {}),
        mock.patch.dict(backends.FASTEST, cpu="triton"),
    ):
        yield stub


@contextlib.contextmanager
def programs_run() -> Iterator[list[program.Program]]:
    """The programs that the block runs, in order."""
    found = []

    def noting(run: Callable[..., Any]) -> Callable[..., Any]:
        def noted(own: program.Program, *arguments: Any) -> Any:
            found.append(own)
            return run(own, *arguments)

        return noted

    ways = {
        way: noting(getattr(program.Program, way)) for way in ("run_directly", "run_ordinarily")
    }
    with mock.patch.multiple(program.Program, **ways):
        yield found
