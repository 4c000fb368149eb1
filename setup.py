"""Builds the C++ core once for each instruction set. A failed build leaves the portable backend."""

import copy
import os
import platform
import runpy
import sys
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError
from setuptools.modified import newer_group

NATIVE = "kernels/shmoe_kernels/native"
FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
BUILDS = runpy.run_path(f"{NATIVE}/builds.py")["BUILDS"]
TARGETS = {
    name: build.flags.split()
    for name, build in BUILDS.items()
    if not build.machines or platform.machine().lower() in build.machines
}


class BuildCore(build_ext):
    """Builds the targets side by side. An editable install keeps those that are up to date."""

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True  # on all the cores

    def _is_built_in_place(self, ext):
        built = os.path.join(NATIVE, os.path.basename(self.get_ext_filename(ext.name)))
        return not newer_group([*ext.sources, *ext.depends], built)

    def build_extension(self, ext):
        if self.editable_mode and not self.force and self._is_built_in_place(ext):
            return
        own = copy.copy(self)  # the targets share one object file's name
        own.build_temp = os.path.join(self.build_temp, ext.name)
        # On macOS the OpenMP symbols are left undefined, and torch's libomp supplies them.
        mac = sys.platform == "darwin"
        flags = ext.extra_compile_args
        ext.extra_compile_args = [*flags, *(["-Xpreprocessor"] if mac else []), "-fopenmp"]
        ext.extra_link_args = [] if mac else ["-fopenmp"]
        try:
            build_ext.build_extension(own, ext)
        except CCompilerError:
            ext.extra_compile_args, ext.extra_link_args = flags, []
            build_ext.build_extension(own, ext)


setup(
    cmdclass={"build_ext": BuildCore},
    ext_modules=[
        Extension(
            f"shmoe_kernels.native._core_{name}",
            [f"{NATIVE}/csrc/core.cpp"],
            depends=[*sorted(glob(f"{NATIVE}/csrc/*.h")), f"{NATIVE}/builds.py", "setup.py"],
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in TARGETS.items()
    ],
)
