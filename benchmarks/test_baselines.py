"""Throughput against a dense FFN of one expert's size, and against soft gating of all experts."""

import pytest
import torch

from benchmarks import rivals
from benchmarks.cases import PAPER, Case
from benchmarks.measure import ON_GPU, compare
from benchmarks.test_layer import WIDE


@pytest.fixture(params=["float32", "tf32", "bfloat16"] if ON_GPU else ["float32", "bfloat16"])
def precision(request):
    torch.set_float32_matmul_precision("high" if request.param == "tf32" else "highest")
    yield request.param
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("shape", [PAPER, WIDE], ids=str)
@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
def test_against_dense_and_soft(benchmark, precision, training, shape):
    dtype = getattr(torch, precision, torch.float32)
    case = Case(shape, timed=benchmark.enabled, gate="ste", training=training, dtype=dtype)
    if case.timed and not ON_GPU and dtype != torch.float32 and not rivals.has_onednn(case.dy):
        pytest.skip("torch has no fast bfloat16 matmul on this processor")
    contenders = [case.ours(), *(case.gpu_baselines() if ON_GPU else case.cpu_baselines())]
    title = f"{case.kind}, {shape}, {precision}"
    compare(benchmark, title, case.shape.n, contenders, None, 3, least_rounds=3, baselines=True)
