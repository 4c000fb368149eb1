"""The C++ core against scalar code: under sanitizers, from Clang, and on ARM under emulation."""

import os
import platform
import subprocess

import pytest
import torch

import shmoe
from shmoe_kernels.native import loader
from shmoe_kernels.native.builds import BUILDS, Feature, fastest, runnable
from tests.core.compilers import HERE, MODEL, RELEASE, SOURCES, WIDE, build, build_core, needs
from tests.parity import assert_parity, inputs

DRIVER = HERE / "driver.cpp"
QEMU = "qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"
TARGETS = {name: target.flags for name, target in BUILDS.items()}
STAND_INS = {"avx512": WIDE, "avx512_bf16": f"{WIDE} {MODEL}"}
# Sanitizers do not see what the matrix unit itself reads and writes.
RUNNABLE = (
    STAND_INS
    | {name: TARGETS[name] for name in loader.builds()}
    | {"amx_bf16": f"{WIDE} {MODEL} -DSHMOE_AMX"}
)


def assert_matches_scalar_code(*command):
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0", "OMP_WAIT_POLICY": "passive"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stdout) == (0, "40 rounds\n"), result.stderr


@pytest.mark.ports
@pytest.mark.parametrize("isa", RUNNABLE)
def test_under_asan_and_ubsan(isa, tmp_path):
    # Without OpenMP the workers run in turn. Unoptimised, it builds in seconds.
    command = f"g++ -O0 -fsanitize=address,undefined -fno-sanitize-recover=all {RUNNABLE[isa]}"
    assert_matches_scalar_code(build(command, DRIVER, tmp_path / "driver"))


@pytest.mark.ports
@pytest.mark.parametrize("isa", list(loader.builds()))
def test_clang(isa, tmp_path):
    command = f"clang++ {RELEASE} -fopenmp {TARGETS[isa]}"
    assert_matches_scalar_code(build(command, DRIVER, tmp_path / "driver"))


@pytest.mark.ports
def test_clangs_library_beside_torchs_threads(tmp_path, set_threads):
    library = build_core(f"clang++ {RELEASE} {TARGETS[loader.instruction_set()]}", tmp_path)
    set_threads(2)
    with loader.using(library):
        for dtype in (torch.float32, torch.bfloat16):
            layer = shmoe.SwitchMoE(70, 90, 4, top_k=2, backend="native", dtype=dtype)
            assert_parity(layer, *inputs(layer, 500))


@pytest.mark.ports
@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86-64 compiler")
def test_clang_compiles_avx512_on_any_processor(tmp_path):
    command = f"clang++ {RELEASE} -c {TARGETS['amx_bf16']}"
    assert build(command, SOURCES / "core.cpp", tmp_path / "core.o").stat().st_size


@pytest.mark.ports
@pytest.mark.parametrize(
    ("compiler", "isa", "processor"),
    [
        ("aarch64-linux-gnu-g++ -fopenmp", "generic", "cortex-a72"),
        ("aarch64-linux-gnu-g++ -fopenmp", "neon_bf16", "max"),
        ("clang++ --target=aarch64-linux-gnu", "neon_bf16", "max"),
    ],
)
def test_aarch64(compiler, isa, processor, tmp_path):
    needs("qemu-aarch64", "aarch64-linux-gnu-g++")
    program = build(f"{compiler} {RELEASE} {TARGETS[isa]}", DRIVER, tmp_path / "driver")
    assert_matches_scalar_code(*QEMU, "-cpu", processor, program)


@pytest.mark.ports
def test_an_arm_processor_takes_the_build_that_it_can_run(tmp_path):
    needs("qemu-aarch64")
    program = build("aarch64-linux-gnu-g++", HERE / "features.cpp", tmp_path / "features")
    for processor, isa in {
        "cortex-a72": "generic",
        "neoverse-n1": "neon_dot",
        "max": "neon_bf16",
    }.items():
        features = int(subprocess.check_output([*QEMU, "-cpu", processor, program]))
        assert runnable(Feature(features))[-1] == isa


def test_this_processors_features_are_those_that_linux_lists():
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        pytest.skip("reads x86's flags in /proc")
    with open("/proc/cpuinfo") as info:
        flags = set(next(line for line in info if line.startswith("flags")).split())
    names = {
        Feature.AVX2: {"avx2", "fma"},
        Feature.AVX512: {"avx512dq", "avx512vl", "avx512bw"},
        Feature.AVX512_BF16: {"avx512_bf16"},
        Feature.AVX512_VNNI: {"avx512_vnni"},
        Feature.AMX: {"amx_bf16"},
    }
    listed = sum(feature for feature in names if names[feature] <= flags)
    unsure = Feature.INTEL | Feature.AMX  # a sandbox may list the matrix unit, and not grant it
    assert loader._features() | unsure == listed | unsure
    assert Feature.AMX not in loader._features() or "amx_bf16" in flags


def test_intel_takes_bfloat16_only_on_its_matrix_unit():
    dots = BUILDS["avx512_bf16"].needs | Feature.AVX2
    for features, isa in {
        dots: "avx512_bf16",
        dots | Feature.INTEL: "avx512_vnni",
        dots | Feature.INTEL | Feature.AMX: "amx_bf16",
    }.items():
        assert fastest(runnable(features), features) == isa
