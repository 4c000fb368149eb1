"""Finds the build of the C++ core that suits this processor, and passes tensors to it."""

from __future__ import annotations

import ctypes
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from struct import Struct

import torch  # loaded before the core, so that the core binds to torch's OpenMP runtime
from torch import Tensor

from shmoe_kernels.native.builds import Feature, fastest, runnable

TYPES = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}  # as in formats.h
SOFT_PAUSE = 1  # omp_pause_soft, which keeps the thread count

_POINTER, _INTEGER = ctypes.c_void_p, ctypes.c_int64
_SIGNATURES: dict[str, list[type]] = {
    "cpu_features": [],
    "has_openmp": [],
    "run_alone": [],
    "slots_in_range": [_POINTER],
    "forward_scratch": [_POINTER],
    "forward": [_POINTER],
    "backward_scratch": [_POINTER] * 2,
    "backward": [_POINTER] * 5,
    "projection_scratch": [_POINTER],
    "projection": [_POINTER],
    "nll": [_POINTER],
    "hurdle_counts": [_POINTER],
    "attention_scratch": [_POINTER],
    "attention_forward": [_POINTER] * 3,
    "attention_backward": [_POINTER] * 5,
    "linear_scratch": [_POINTER],
    "linear_forward": [_POINTER] * 4,
    "linear_backward": [_POINTER] * 5,
    "rollout_scratch": [_POINTER],
    "rollout": [_POINTER] * 2,
    "fma_burst": [_INTEGER] * 2,
    "bfloat16_burst": [_INTEGER] * 2,
}

_forced: ctypes.CDLL | None = None


def open_core(path: str | Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    for name, arguments in _SIGNATURES.items():
        function = getattr(library, f"shmoe_{name}")
        function.argtypes, function.restype = arguments, _INTEGER
    return library


def _path(name: str) -> Path | None:
    paths = (Path(__file__).with_name(f"_core_{name}{suffix}") for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.exists()), None)


def _prepare_for_forks(libraries: list[ctypes.CDLL]) -> None:
    """GNU OpenMP would have a child wait for ever for its parent's threads. With the pool ended,
    each process starts its own. Where it cannot be ended, as under torch 2.6, a child uses none."""
    if not hasattr(os, "register_at_fork"):
        return
    shared = ctypes.CDLL(None)  # the core binds to torch's runtime before its own
    runtime = shared if hasattr(shared, "GOMP_parallel") else libraries[0]
    if hasattr(runtime, "omp_pause_resource_all"):
        os.register_at_fork(before=functools.partial(runtime.omp_pause_resource_all, SOFT_PAUSE))
    else:
        for library in libraries:
            os.register_at_fork(after_in_child=library.shmoe_run_alone)


@functools.cache
def _features() -> Feature:
    generic = _path("generic")
    if generic is None:
        raise OSError("its C++ core was not built; install a C++17 compiler and reinstall shmoe")
    return Feature(open_core(generic).shmoe_cpu_features())


@functools.cache
def builds() -> dict[str, ctypes.CDLL]:
    """The builds that this processor can run. Raises OSError if there is none."""
    found = {name: open_core(path) for name in runnable(_features()) if (path := _path(name))}
    _prepare_for_forks(list(found.values()))
    return found


@functools.cache
def instruction_set() -> str:
    """The build in use: the fastest, unless SHMOE_ISA names another."""
    name = os.environ.get("SHMOE_ISA") or fastest(list(builds()), _features())
    if name not in builds():
        raise OSError(f"SHMOE_ISA is {name!r}, but this machine runs {', '.join(builds())}")
    return name


def core() -> ctypes.CDLL:
    return _forced or builds()[instruction_set()]


@contextmanager
def using(library: ctypes.CDLL) -> Iterator[None]:
    """Runs the whole process on another build for a while. For tests and benchmarks."""
    global _forced
    before, _forced = _forced, library
    try:
        yield
    finally:
        _forced = before


def struct(**fields: str) -> type[ctypes.Structure]:
    """A C struct of `sizes` (int64) and `pointers`, each as space-separated names."""
    kinds = {"sizes": _INTEGER, "pointers": _POINTER}
    layout = [(name, kinds[kind]) for kind, names in fields.items() for name in names.split()]
    return type("Arguments", (ctypes.Structure,), {"_fields_": layout})


def packer(sizes: str, pointers: str) -> Callable[..., bytes]:
    """`struct` for calls that are over in microseconds: it packs the fields, with 0 for null."""
    return Struct(f"{len(sizes.split())}q{len(pointers.split())}P").pack


def pointer(tensor: Tensor | None) -> int | None:
    """The caller keeps `tensor` alive until the core returns."""
    return None if tensor is None else tensor.data_ptr()


def addresses(tensors: Sequence[Tensor | None]) -> list[int]:
    """`pointer` for a packed struct, where null is 0."""
    return [0 if t is None else t.data_ptr() for t in tensors]


def floats(*shape: int) -> Tensor:
    """Uninitialised, 64-byte aligned memory, whatever torch's default type and device are."""
    return torch.empty(shape, dtype=torch.float32, device="cpu")
