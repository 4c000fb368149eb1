"""Throughput against a dense FFN of one expert's size, and against soft gating of all experts."""

import functools

import pytest
import torch

from benchmarks.cases import PAPER, Case
from benchmarks.measure import ON_GPU, Contender, compare, fastest
from benchmarks.test_layer import WIDE


@functools.cache
def has_fast_bfloat16():
    """Without it, nobody would run the rivals in that type, and each call takes seconds."""
    factors = torch.randn(768, 768), torch.randn(768, 768).bfloat16()
    ways = [Contender(str(a.dtype), lambda a=a: a @ a.T) for a in factors]
    return fastest(ways) is ways[1]


@pytest.fixture(params=["float32", "tf32", "bfloat16"] if ON_GPU else ["float32", "bfloat16"])
def precision(request):
    torch.set_float32_matmul_precision("high" if request.param == "tf32" else "highest")
    yield request.param
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("shape", [PAPER, WIDE], ids=str)
@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
def test_against_dense_and_soft(benchmark, precision, training, shape):
    dtype = getattr(torch, precision, torch.float32)
    if benchmark.enabled and not ON_GPU and dtype == torch.bfloat16 and not has_fast_bfloat16():
        pytest.skip("torch's matmul is slower in bfloat16 than in float32 on this processor")
    case = Case(shape, timed=benchmark.enabled, gate="ste", training=training, dtype=dtype)
    contenders = [case.ours(), *(case.gpu_baselines() if ON_GPU else case.cpu_baselines())]
    title = f"{case.kind}, {shape}, {precision}"
    compare(benchmark, title, case.shape.n, contenders, None, 3, least_rounds=3, baselines=True)
