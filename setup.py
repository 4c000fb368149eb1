"""Builds the C++ core once for each instruction set. A failed build leaves the portable backend."""

import platform
import runpy
import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

SOURCES = "kernels/shmoe_kernels/native/csrc"
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
BUILDS = runpy.run_path("kernels/shmoe_kernels/native/builds.py")["BUILDS"]
TARGETS = {
    name: build.flags.split()
    for name, build in BUILDS.items()
    if not build.machines or platform.machine().lower() in build.machines
}


class BuildCore(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = None  # the targets share one object file name

    def build_extension(self, ext):
        # On macOS the OpenMP symbols are left undefined, and torch's libomp supplies them.
        mac = sys.platform == "darwin"
        flags = ext.extra_compile_args
        ext.extra_compile_args = [*flags, *(["-Xpreprocessor"] if mac else []), "-fopenmp"]
        ext.extra_link_args = [] if mac else ["-fopenmp"]
        try:
            super().build_extension(ext)
        except CCompilerError:
            ext.extra_compile_args, ext.extra_link_args = flags, []
            super().build_extension(ext)


setup(
    cmdclass={"build_ext": BuildCore},
    ext_modules=[
        Extension(
            f"shmoe_kernels.native._core_{name}",
            [f"{SOURCES}/core.cpp"],
            depends=sorted(glob(f"{SOURCES}/*.h")),
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in TARGETS.items()
    ],
)
