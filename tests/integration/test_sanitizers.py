import os
import shutil
import subprocess
from pathlib import Path

import pytest

from shmoe_kernels.native import loader

SOURCES = Path(__file__).parents[2] / "kernels/shmoe_kernels/native/csrc"
TARGETS = {"generic": "", "avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma"}


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize("isa", list(loader.builds()))
def test_random_shapes_under_asan_and_ubsan(isa, tmp_path):
    # Without OpenMP the workers run in turn. Unoptimised, it builds in seconds.
    flags = f"-std=c++17 -O0 -fsanitize=address,undefined -fno-sanitize-recover=all {TARGETS[isa]}"
    driver, program = Path(__file__).with_name("sanitize.cpp"), tmp_path / "sanitize"
    subprocess.run(["g++", *flags.split(), f"-I{SOURCES}", driver, "-o", program], check=True)
    environment = {**os.environ, "ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run([program], capture_output=True, text=True, env=environment)
    assert (result.returncode, result.stdout) == (0, "60 rounds\n"), result.stderr
