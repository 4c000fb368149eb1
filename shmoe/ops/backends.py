"""Chooses a backend. One asked for by name never falls back; "auto" falls back and warns once."""

from __future__ import annotations

import functools
import importlib
import platform
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, cast, get_args

import torch

from shmoe.errors import BackendError
from shmoe_kernels.checks import check_choice
from shmoe_kernels.interface import Backend, CompileError, Kernel, UnknownFormatError
from shmoe_kernels.native import loader

BackendName = Literal["auto", "triton", "native", "torch"]
NAMES = get_args(BackendName)
FASTEST = {"cpu": "native", "cuda": "triton"}

_warned: set[str] = set()
_failed: set[torch.device] = set()


@functools.cache
def _module(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"shmoe_kernels.{name}"))


@functools.cache
def _missing(name: str) -> str | None:
    try:
        loader.core() if name == "native" else _module(name)
    except Exception as error:  # a broken install can raise anything
        if name == "native":
            return str(error)
        return f"Triton cannot be used ({error}); install shmoe's `triton` extra"
    return None


@functools.cache
def triton_devices() -> tuple[str, ...]:
    from shmoe_kernels.triton.launch import INTERPRETED

    return ("cuda", "cpu") if INTERPRETED else ("cuda",)


def obstacle(name: str, device: torch.device, dtype: torch.dtype = torch.float32) -> str | None:
    """Why a backend cannot run such tensors, or None if it can."""
    if name == "torch":
        return None
    if dtype == torch.float64:
        return "it has no float64; use backend='torch'"
    if name == "native":
        return _missing(name) if device.type == "cpu" else "it runs only on the CPU"
    if missing := _missing(name):
        return missing
    runs = device.type in triton_devices()
    return None if runs else "it needs CUDA tensors, or TRITON_INTERPRET=1"


def _fall_back(name: str, reason: str) -> BackendName:
    message = f"shmoe takes its slower portable path, as the {name} backend fails: {reason}"
    if message not in _warned:
        _warned.add(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return "torch"


def resolve(name: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> BackendName:
    """The backend that runs such tensors when `name` is asked for."""
    if name != "auto":
        if reason := obstacle(name, device, dtype):
            raise BackendError(f"backend={name!r} cannot run {dtype} on {device}: {reason}")
        return name
    name = FASTEST.get(device.type, "torch")
    if dtype == torch.float64 or device in _failed:
        return "torch"
    reason = obstacle(name, device, dtype)
    return _fall_back(name, reason) if reason else name


def prepared(
    name: str, device: torch.device, dtype: torch.dtype, prepare: Callable[[Backend], Kernel]
) -> Kernel:
    """`prepare` on the backend that runs such tensors when `name` is asked for."""
    check_choice("backend", name, NAMES)
    chosen = resolve(name, device, dtype)
    try:
        return prepare(_module(chosen))
    except UnknownFormatError as error:
        if name != "auto":
            raise BackendError(f"backend={name!r} cannot run these experts: {error}") from error
        return prepare(_module(_fall_back(chosen, str(error))))


def give_up(name: str, device: torch.device, error: CompileError) -> None:
    """From now on "auto" takes the portable path on a device whose kernels do not compile."""
    if name != "auto":
        raise BackendError(str(error)) from error
    _failed.add(device)
    _fall_back(FASTEST[device.type], str(error))


HAS_NATIVE = _missing("native") is None  # a constant, so that torch.compile can trace `is_native`


def is_native(name: str, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether to use attention, the one op that only the native backend has."""
    suits = dtype == torch.float32 and device.type == "cpu"
    return suits and name in ("auto", "native") and HAS_NATIVE


def describe(name: str) -> str:
    """A usable backend's name, with what sets its speed."""
    if name != "native":
        return {"torch": "torch (portable)"}.get(name, name)
    threads = torch.get_num_threads() if loader.core().shmoe_has_openmp() else "no OpenMP, so 1"
    return f"native ({loader.instruction_set()}, {threads} threads)"


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return f"{torch.cuda.get_device_name(device)} (capability {major}.{minor})"
    if device.type != "cpu":
        return device.type
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.processor() or platform.machine()
