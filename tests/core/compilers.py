"""Builds programs and libraries from the C++ core."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from shmoe_kernels.native import loader

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "kernels/shmoe_kernels/native/csrc"
RELEASE = "-O3 -ffp-contract=fast -fno-math-errno"
WIDE = "-DSHMOE_WIDE -Wno-psabi"  # AVX-512's sizes, on any processor
MODEL = "-DSHMOE_MODEL -Wno-psabi"  # bfloat16 dot products in software


def needs(*tools):
    """CI installs them, so there a missing one is a failure."""
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")


def build(command, source, output):
    compiler, *flags = command.split()
    needs(compiler)
    subprocess.run(
        [compiler, "-std=c++17", *flags, f"-I{SOURCES}", source, "-o", output], check=True
    )
    return output


def build_core(command, folder):
    command = f"{command} -fopenmp -fPIC -shared -fvisibility=hidden"
    return loader.open_core(build(command, SOURCES / "core.cpp", folder / "core.so"))
