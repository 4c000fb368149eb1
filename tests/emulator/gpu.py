"""Inside `running_gpu`, the stub driver's launches run on the emulator, on CPU tensors."""

import contextlib
import ctypes
import functools
import os
from pathlib import Path
from unittest import mock

from triton import knobs
from triton.backends.nvidia.compiler import CUDABackend

from benchmarks.stub import stub_gpu
from shmoe_kernels.triton import hazards
from shmoe_kernels.triton.program import Program
from tests.emulator.buffers import Buffers, check_scratch
from tests.emulator.ptx import Kernel

# No cubin is ever run, so ptxas is skipped. Such kernels must stay out of Triton's real cache.
CACHE = f"{knobs.cache.dir}-emulated"
PATHS = ("run_ordinarily", "run_directly")

_Hook = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p))
_ptx_files = {}  # by the driver's handle of each loaded function


@functools.cache
def _kernel(function, edit):
    ptx = _ptx_files[function].read_text()
    return Kernel(edit(ptx) if edit else ptx)


def _note_load(module, function, name, files, digest):
    _ptx_files[function] = next(Path(path) for file, path in files.items() if file.endswith(".ptx"))


class Gpu:
    """order: 0, or a seed that shuffles blocks and warps.
    noise: 0, or a seed that gives approximate instructions their largest error.
    edit: a function that rewrites each kernel's PTX, to plant a fault.
    """

    def __init__(self, order=0, noise=0, edit=None):
        self.order, self.noise, self.edit = order, noise, edit
        self.faults, self.is_paused = [], False
        self.launched = {path: set() for path in PATHS}  # kernels' names
        self.regions_of = None  # see `Kernel.launch`; a program's run sets it

    def on_launch(self, config, function, arguments):
        if self.is_paused:
            return
        try:
            kernel = _kernel(function, self.edit)
            self.faults += kernel.launch(config, arguments, self.regions_of, self.order, self.noise)
        except Exception as error:  # ctypes would swallow it
            self.faults.append(repr(error))
            self.is_paused = True  # a later launch would be matched with this one's buffers

    def watching(self, path):
        run = getattr(Program, path)

        def watched(program, tensors, *addresses):
            if path == "run_directly":
                check_scratch(program)
            buffers = Buffers(program, tensors)
            self.regions_of = buffers.regions_of
            results = run(program, tensors, *addresses)
            self.faults += buffers.faults(results)
            self.launched[path] |= {launch.kernel.__name__ for launch in program.launches}
            return results

        return mock.patch.object(Program, path, watched)


@contextlib.contextmanager
def running_gpu(name, **options):
    """`name` is sm_80, sm_90 or sm_100, and the options are `Gpu`'s."""
    gpu = Gpu(**options)
    with (
        mock.patch.dict(os.environ, TRITON_CACHE_DIR=CACHE),
        stub_gpu(name) as stub,
        mock.patch.object(CUDABackend, "make_cubin", return_value=b"not assembled"),
        mock.patch.object(hazards, "of", return_value=()),
        mock.patch.object(knobs.runtime, "kernel_load_end_hook", _note_load),
        gpu.watching("run_ordinarily"),
        gpu.watching("run_directly"),
    ):
        hook = ctypes.c_void_p.in_dll(stub.library, "stub_on_launch")
        callback = _Hook(gpu.on_launch)
        hook.value = ctypes.cast(callback, ctypes.c_void_p).value
        try:
            yield gpu
        finally:
            hook.value = None
