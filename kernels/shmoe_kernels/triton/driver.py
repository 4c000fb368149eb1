"""All that leans on Triton's runtime: its driver, its compiler and its compiled kernels."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
import triton
from triton import knobs

from shmoe_kernels.interface import CompileError
from shmoe_kernels.triton import hazards
from shmoe_kernels.triton.launch import INTERPRETED, Buffer, Launch, Target

# On these, tests/stubbed shows that a direct launch hands the driver what an ordinary one does.
DIRECT_VERSIONS = ("3.6", "3.7", "3.8", "3.9")
INTERPRETER = Target(shared=99 * 1024, processors=2)
STREAM_AT = 3  # among a launcher's arguments
# What `torch.backends.cuda.matmul.fp32_precision` calls, after microseconds of lookup.
_fp32_precision = getattr(torch._C, "_get_fp32_precision_getter", None)

_interpreter_lock = threading.Lock()  # the interpreter keeps its program id in a global
_compiled: dict[tuple[Any, ...], Any] = {}


@contextlib.contextmanager
def _setting_up(what: str) -> Iterator[None]:
    """A missing libcuda, C compiler or cache folder and a failed pass share no type of error."""
    try:
        yield
    except Exception as error:
        raise CompileError(f"{what} cannot be set up: {type(error).__name__}: {error}") from error


def current_device() -> int | None:
    """The GPU that Triton launches on, or None in the interpreter."""
    if INTERPRETED:
        return None
    try:
        return triton.runtime.driver.active.get_current_device()
    except Exception:
        with _setting_up("Triton's driver"):
            raise


def current_stream(gpu: int | None) -> int:
    return triton.runtime.driver.active.get_current_stream(gpu)


def allows_tf32() -> bool:
    if _fp32_precision is None:
        return torch.backends.cuda.matmul.allow_tf32
    return _fp32_precision("cuda", "matmul") == "tf32"


@functools.cache
def target_of(gpu: int | None, tf32: bool) -> Target:
    """`gpu` is the current one."""
    if gpu is None:
        return INTERPRETER._replace(tf32=tf32)
    with _setting_up("Triton's driver"):
        driver = triton.runtime.driver.active
        limits, arch = driver.utils.get_device_properties(gpu), driver.get_current_target().arch
    sizes = limits["max_shared_mem"], limits["multiprocessor_count"]
    if isinstance(arch, str):
        return Target(*sizes, architecture=arch)
    return Target(*sizes, arch >= 80, tf32 and arch >= 80, f"sm_{arch}")


def launches_directly(target: Target) -> bool:
    """On AMD, Triton also compiles for the size of each storage, which no key here holds."""
    tested = ".".join(triton.__version__.split(".")[:2]) in DIRECT_VERSIONS
    return tested and not INTERPRETED and target.is_nvidia


def is_observed() -> bool:
    """Whether a profiler or debugger of Triton's needs to see ordinary launches."""
    runtime = knobs.runtime
    enter, leave = runtime.launch_enter_hook, runtime.launch_exit_hook
    return bool(
        getattr(enter, "calls", enter)  # a chain of hooks, or one hook
        or getattr(leave, "calls", leave)
        or runtime.debug
        or knobs.compilation.instrumentation_mode
    )


def key_of(launch: Launch, gpu: int | None) -> tuple[Any, ...]:
    """All that Triton compiles a kernel for. Of a size that varies, that is its integer type."""
    key = [launch.kernel.fn, gpu, launch.warps, launch.stages, launch.registers]
    varying = launch.kernel.do_not_specialize
    for name, value in launch.arguments.items():
        if type(value) is Buffer:
            key.append((value.dtype, value.aligned))
        else:
            key.append(value < 2**31 if name in varying else value)
    return tuple(key)


def find_compiled(launch: Launch, gpu: int | None) -> Any:
    return _compiled.get(key_of(launch, gpu))


def compile_launch(launch: Launch, gpu: int | None, arguments: list[Any]) -> Any:
    """Compiles the kernel and loads it on the current GPU, without running it."""
    with _setting_up(launch.kernel.__name__):
        compiled = launch.kernel.run(*arguments, grid=(1,), warmup=True, **launch.options)
        if not INTERPRETED:
            hazards.refuse_if_miscompiled(compiled)
            compiled[1, 1, 1]  # loads it
            if not is_observed():
                _compiled[key_of(launch, gpu)] = compiled
    return compiled


def launch_ordinarily(launch: Launch, arguments: list[Any]) -> None:
    with _interpreter_lock if INTERPRETED else contextlib.nullcontext():
        launch.kernel[(launch.programs,)](*arguments, **launch.options)


def direct_call(compiled: Any, programs: int) -> tuple[Callable[..., None], list[Any]]:
    """A launcher, and what it takes before the kernel's arguments. `STREAM_AT` is left to fill."""
    no_hooks = [None] * 3
    return compiled.run, [programs, 1, 1, 0, compiled.function, compiled.packed_metadata, *no_hooks]


def bare_call(compiled: Any) -> tuple[Callable[..., None], tuple[Any, ...]]:
    """A function and its settings, for function(*grid, stream, *settings, kernel's arguments).

    From Triton 3.7 on that is the C launcher itself, whose Python wrapper costs more than it does.
    """
    run, values = direct_call(compiled, 1)
    wrapper: Any = run
    has_scratch = getattr(run, "global_scratch_size", 0) or getattr(run, "profile_scratch_size", 0)
    if has_scratch or not hasattr(run, "kernel_signature"):
        return lambda *given: run(*given[:-1], *given[-1]), tuple(values[STREAM_AT + 1 :])
    function, *metadata_and_hooks = values[STREAM_AT + 1 :]
    modes, no_scratch = (wrapper.launch_cooperative_grid, wrapper.launch_pdl), (None, None)
    signature = wrapper.arg_annotations, wrapper.kernel_signature
    return wrapper.launch, (function, *modes, *metadata_and_hooks, *no_scratch, *signature)
