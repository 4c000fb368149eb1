"""The C++ core against scalar code: under sanitizers, from Clang, and on ARM under emulation."""

import os
import platform
import shutil
import subprocess
from pathlib import Path

import pytest
import torch

import shmoe
from shmoe_kernels.native import loader
from tests.parity import assert_parity, inputs

SOURCES = Path(__file__).parents[2] / "kernels/shmoe_kernels/native/csrc"
DRIVER = Path(__file__).with_name("driver.cpp")
RELEASE = "-O3 -ffp-contract=fast -fno-math-errno"
TARGETS = {
    "generic": "",
    "avx2": "-mavx2 -mfma -mf16c",
    "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma",
    "avx512's sizes": "-DSHMOE_WIDE -Wno-psabi",
}
RUNNABLE = [*loader.builds(), *["avx512's sizes"] * ("avx512" not in loader.builds())]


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


def assert_matches_scalar_code(*command):
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0", "OMP_WAIT_POLICY": "passive"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stdout) == (0, "40 rounds\n"), result.stderr


@pytest.mark.ports
@pytest.mark.parametrize("isa", RUNNABLE)
def test_under_asan_and_ubsan(isa, tmp_path):
    # Without OpenMP the workers run in turn. Unoptimised, it builds in seconds.
    command = f"g++ -O0 -fsanitize=address,undefined -fno-sanitize-recover=all {TARGETS[isa]}"
    assert_matches_scalar_code(build(command, DRIVER, tmp_path / "driver"))


@pytest.mark.ports
@pytest.mark.parametrize("isa", list(loader.builds()))
def test_clang(isa, tmp_path):
    command = f"clang++ {RELEASE} -fopenmp {TARGETS[isa]}"
    assert_matches_scalar_code(build(command, DRIVER, tmp_path / "driver"))


@pytest.mark.ports
def test_clangs_library_beside_torchs_threads(tmp_path, set_threads):
    command = f"clang++ {RELEASE} -fopenmp -fPIC -shared {TARGETS[loader.instruction_set()]}"
    library = loader.open_core(build(command, SOURCES / "core.cpp", tmp_path / "core.so"))
    set_threads(2)
    with loader.using(library):
        for dtype in (torch.float32, torch.bfloat16):
            layer = shmoe.SwitchMoE(70, 90, 4, top_k=2, backend="native", dtype=dtype)
            assert_parity(layer, *inputs(layer, 500))


@pytest.mark.ports
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 compiler")
def test_clang_compiles_avx512_on_any_processor(tmp_path):
    command = f"clang++ {RELEASE} -c {TARGETS['avx512']}"
    assert build(command, SOURCES / "core.cpp", tmp_path / "core.o").stat().st_size


@pytest.mark.ports
@pytest.mark.parametrize(
    "compiler", ["aarch64-linux-gnu-g++ -fopenmp", "clang++ --target=aarch64-linux-gnu"]
)
def test_aarch64(compiler, tmp_path):
    needs("qemu-aarch64", "aarch64-linux-gnu-g++")
    program = build(f"{compiler} {RELEASE}", DRIVER, tmp_path / "driver")
    assert_matches_scalar_code("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", program)
