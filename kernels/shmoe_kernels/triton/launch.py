"""Launches as data. Launchers only plan, so the very same plan can be compiled without a GPU."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterable, Iterator
from subprocess import CalledProcessError
from typing import Any, NamedTuple

import torch
import triton
from triton.compiler.errors import CompilationError
from triton.runtime.errors import OutOfResources, PTXASError

INTERPRETED = bool(triton.knobs.runtime.interpret)

# The interpreter keeps its program id in a global.
_INTERPRETER_LOCK = threading.Lock()


class CompileError(RuntimeError):
    """A kernel cannot be built for the device, or does not fit it."""


class Target(NamedTuple):
    """What the choice of tiles depends on."""

    shared: int  # bytes of shared memory that one program may use
    processors: int
    half_cores: bool = True  # whether Triton runs half-type matmuls on tensor cores
    tf32: bool = False


class Launch(NamedTuple):
    kernel: Any
    programs: int
    arguments: dict[str, Any]
    warps: int = 4
    stages: int = 2


@contextlib.contextmanager
def _compiling(what: str, device: torch.device) -> Iterator[None]:
    try:
        yield
    except (
        CompilationError,
        OutOfResources,
        PTXASError,
        CalledProcessError,
        RuntimeError,
    ) as error:
        # Failed compiler passes and a missing C compiler both arrive as RuntimeError.
        # A fault on the device is no reason to try another backend.
        if "Triton Error" in str(error):
            raise
        raise CompileError(f"{what} cannot run on {device}: {error}") from error


@functools.cache
def _hardware(device: torch.device) -> Target:
    if device.type != "cuda":
        return Target(shared=99 * 1024, processors=2)
    with _compiling("Triton's driver", device):
        limits = triton.runtime.driver.active.utils.get_device_properties(device.index)
    half_cores = bool(torch.version.hip) or torch.cuda.get_device_capability(device) >= (8, 0)
    return Target(limits["max_shared_mem"], limits["multiprocessor_count"], half_cores)


def target_of(device: torch.device) -> Target:
    matmul = torch.backends.cuda.matmul
    precision = getattr(matmul, "fp32_precision", None)
    tf32 = matmul.allow_tf32 if precision is None else precision == "tf32"
    return _hardware(device)._replace(tf32=tf32 and not torch.version.hip)


def run(launches: Iterable[Launch], device: torch.device) -> None:
    """Runs on the current stream of `device`, whichever device is current."""
    guard = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    with guard, _INTERPRETER_LOCK if INTERPRETED else contextlib.nullcontext():
        for kernel, programs, arguments, warps, stages in launches:
            if programs == 0:
                continue
            with _compiling(kernel.__name__, device):
                kernel[(programs,)](**arguments, num_warps=warps, num_stages=stages)
