"""Triton's real launch path, over the stub driver. The interpreter excludes that path, so these
tests run in a process of their own, which tests/gpu/test_launcher.py starts."""

import ctypes
import os
import re
from typing import NamedTuple

import pytest

if "SHMOE_TEST_STUB" not in os.environ:
    collect_ignore_glob = ["test_*.py"]


class Config(ctypes.Structure):
    """The start of CUlaunchConfig."""

    _fields_ = (
        ("grid", ctypes.c_uint * 3),
        ("block", ctypes.c_uint * 3),
        ("shared", ctypes.c_uint),
        ("stream", ctypes.c_uint64),
    )


class Seen(NamedTuple):
    """A launch as the driver got it."""

    name: str
    function: int
    sizes: tuple  # grid, block and shared memory
    stream: int
    integers: list
    pointers: list


@pytest.fixture
def stub():
    from benchmarks.stub import stub_gpu

    with stub_gpu() as stub:
        yield stub


@pytest.fixture
def launches_of(stub, monkeypatch):
    """launches_of(function) gives its result and what the driver saw meanwhile."""
    from triton.compiler import CompiledKernel

    seen, load = [], CompiledKernel._init_handles
    kernels = vars(stub).setdefault("loaded", {})

    def noting_load(kernel):
        load(kernel)
        kernels[kernel.function] = kernel

    @ctypes.CFUNCTYPE(
        None, ctypes.POINTER(Config), ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p)
    )
    def on_launch(config, function, parameters):
        kernel, config, values = kernels[function], config.contents, {"32": [], "64": []}
        for i, bits in enumerate(re.findall(r"^\s*\.param \.\w(32|64) ", kernel.asm["ptx"], re.M)):
            values[bits].append(getattr(ctypes, f"c_uint{bits}").from_address(parameters[i]).value)
        sizes = *config.grid, *config.block, config.shared
        pointers = [pointer for pointer in values["64"] if pointer]
        seen.append(Seen(kernel.name, function, sizes, config.stream, values["32"], pointers))

    def record(function):
        hook = ctypes.c_void_p.in_dll(stub.library, "stub_on_launch")
        hook.value = ctypes.cast(on_launch, ctypes.c_void_p).value
        seen.clear()
        try:
            return function(), list(seen)
        finally:
            hook.value = None

    from shmoe_kernels.triton import driver

    kernels |= {kernel.function: kernel for kernel in driver._compiled.values()}
    monkeypatch.setattr(CompiledKernel, "_init_handles", noting_load)
    return record
