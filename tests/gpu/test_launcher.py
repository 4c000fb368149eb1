"""What the GPU path's launcher can show without a GPU."""

import ctypes
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch

import shmoe
from shmoe.ops import operation
from tests.parity import assert_close, inputs, run_layer

triton = pytest.importorskip("triton", "3.6")

ROOT = Path(__file__).parents[2]


def test_the_launch_path_over_the_stub_driver():
    environment = {**os.environ, "SHMOE_TEST_STUB": "1"}
    environment.pop("TRITON_INTERPRET", None)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/stubbed"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(torch.cuda.is_available(), reason="there, every parity test launches directly")
@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("autocast", [False, True])
def test_direct_launches_give_the_ordinary_results(backend, autocast, monkeypatch, poisoned_memory):
    """The interpreter stands in for each compiled kernel, and gets nothing but the addresses."""
    from shmoe_kernels.triton import driver, program
    from shmoe_kernels.triton.launch import Buffer

    def at(address, like):
        memory = (ctypes.c_char * like.nbytes).from_address(address)
        return torch.frombuffer(memory, dtype=like.dtype)

    def compiled(launch, _):
        def run(programs, *rest):
            pairs = zip(rest[8:], launch.arguments.values(), strict=True)
            values = [at(value, like) if type(like) is Buffer else value for value, like in pairs]
            driver.launch_ordinarily(launch._replace(programs=programs), values)

        return types.SimpleNamespace(run=run, function=None, packed_metadata=None)

    layer = shmoe.SwitchMoE(20, 24, 3, top_k=2, backend="triton")
    arguments = layer, *inputs(layer, 37), torch.rand(37) < 0.8
    with torch.autocast("cpu", torch.float16, enabled=autocast):
        expected = run_layer(*arguments)
        monkeypatch.setattr(operation, "_kernels", {})
        monkeypatch.setattr(program.Program, "run_ordinarily", None)
        monkeypatch.setattr(driver, "launches_directly", lambda _: True)
        monkeypatch.setattr(driver, "current_stream", lambda _: 0)
        monkeypatch.setattr(driver, "find_compiled", compiled)
        assert_close(run_layer(*arguments), expected, 0)
