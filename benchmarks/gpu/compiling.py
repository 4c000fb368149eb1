"""Compiles kernels on all cores, into Triton's cache, from which their first launch loads them."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import time
import types
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import wait
from typing import Any
from unittest import mock

import triton
from triton.runtime.cache import triton_key

from shmoe_kernels.triton import driver, hazards
from shmoe_kernels.triton.launch import Buffer, Launch
from shmoe_kernels.triton.program import Program

MOST_SECONDS = 60  # for one kernel


def _without_the_device(compile_one: Callable[[], Any], target: Any, device: int) -> None:
    """A forked process may not touch CUDA, and the compiler asks it only for these."""
    gc.freeze()  # or it would free the parent's graphs and tensors
    answers = {"device": device, "stream": 0, "target": target}
    getters = {f"get_current_{name}": lambda *_, a=answer: a for name, answer in answers.items()}
    triton.runtime.driver.set_active(types.SimpleNamespace(**getters))
    compile_one()


def _on_all_cores(compilations: Sequence[Callable[[], Any]]) -> list[bool]:
    """Whether each succeeded. Each has a process of its own, since a compiler can abort."""
    active, fork = triton.runtime.driver.active, multiprocessing.get_context("fork")
    known = active.get_current_target(), active.get_current_device()
    triton_key()  # which hashes all of Triton, here once
    processes = [fork.Process(target=_without_the_device, args=(c, *known)) for c in compilations]
    waiting, running, cores = processes[::-1], {}, len(os.sched_getaffinity(0))
    succeeded = {}
    while waiting or running:
        while waiting and len(running) < cores:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
                (process := waiting.pop()).start()
            running[process] = time.monotonic() + MOST_SECONDS
        wait([process.sentinel for process in running], timeout=1)
        for process, deadline in list(running.items()):
            if time.monotonic() > deadline:
                process.kill()
            if process.exitcode is not None:
                succeeded[process] = process.exitcode == 0
                del running[process]
                process.close()
    return [succeeded[process] for process in processes]


def launches_of(call: Callable[[], Any]) -> list[Launch]:
    """What the call would launch. Nothing is, so its results hold zeros."""
    found: list[Launch] = []

    def note(program: Program, tensors: Sequence[Any], *_: Any) -> list[Any]:
        found.extend(program.launches)
        return [b and tensors[0].new_zeros(b.shape, dtype=b.dtype) for b in program.results]

    with mock.patch.multiple(Program, run_ordinarily=note, run_directly=note):
        call()
    return found


def _compile(launch: Launch) -> None:
    def stand_in(buffer: Buffer) -> Any:
        address = 0 if buffer.aligned else buffer.dtype.itemsize
        tensor = triton.MockTensor(buffer.dtype)
        tensor.data_ptr = lambda: address
        return tensor

    values = (stand_in(v) if type(v) is Buffer else v for v in launch.arguments.values())
    compiled = launch.kernel.run(*values, grid=(1,), warmup=True, **launch.options)
    hazards.refuse_if_miscompiled(compiled)


def ahead_of(calls: Iterable[Callable[[], Any]]) -> list[bool]:
    """Compiles the kernels that the calls launch, and says for each call whether all did."""
    gpu, wanted, needs = driver.current_device(), {}, []
    for call in calls:
        new = [a for a in launches_of(call) if driver.find_compiled(a, gpu) is None]
        needs.append({driver.key_of(launch, gpu): launch for launch in new})
        wanted |= needs[-1]
    outcomes = _on_all_cores([partial(_compile, launch) for launch in wanted.values()])
    compiled = dict(zip(wanted, outcomes, strict=True))
    return [all(compiled[key] for key in keys) for keys in needs]


@contextlib.contextmanager
def autotuners_on_all_cores() -> Iterator[None]:
    """A library that tunes itself would compile its hundreds of candidates one by one."""
    prune = triton.runtime.Autotuner.prune_configs

    def compiling(tuner: Any, kwargs: dict[str, Any]) -> list[Any]:
        configs = prune(tuner, kwargs)
        one = partial(tuner.fn.run, *tuner.nargs.values(), **kwargs | {"warmup": True})
        _on_all_cores([partial(one, **config.all_kwargs()) for config in configs])
        return configs

    with mock.patch.object(triton.runtime.Autotuner, "prune_configs", compiling):
        yield
