"""The layer against its fastest sparse rival over tokens, widths and k. It needs --sweep."""

import pytest
import torch

from benchmarks.cases import Case, Shape
from benchmarks.measure import compare

pytestmark = pytest.mark.sweep

EXPERTS, WIDEST_EXPERT = 16, 256
MODES = {
    "inference-float32": {},
    "inference-bfloat16": {"dtype": torch.bfloat16},
    "training-float32": {"training": True},
}


@pytest.mark.parametrize("n", [1, 8, 64, 512, 4096], ids="n{}".format)
@pytest.mark.parametrize("d", [32, 128, 512, 2048], ids="d{}".format)
@pytest.mark.parametrize("k", [1, 2, 8], ids="k{}".format)
@pytest.mark.parametrize("mode", MODES)
def test_sweep(benchmark, mode, k, d, n):
    case = Case(
        Shape(n, d, min(2 * d, WIDEST_EXPERT), EXPERTS, k), timed=benchmark.enabled, **MODES[mode]
    )
    point = {"mode": mode.replace("-", ", "), "n": n, "d": d, "k": k}
    contenders = [case.ours(), *case.sparse_rivals()]
    compare(benchmark, case.title, n, contenders, memory=None, budget=0.6, sweep=point)
