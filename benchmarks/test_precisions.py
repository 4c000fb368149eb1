"""The layer on a GPU in each precision, launched eagerly and replayed from a CUDA graph.

Without a GPU the eager cases only run once, with timing off.
"""

import pytest
import torch

from benchmarks.cases import Case
from benchmarks.measure import DEVICE, compare
from benchmarks.test_layer import MAIN, WIDE


@pytest.fixture(params=["float32", "tf32", "bfloat16"])
def precision(request):
    torch.set_float32_matmul_precision("high" if request.param == "tf32" else "highest")
    yield request.param
    torch.set_float32_matmul_precision("highest")


def replayed(contender):
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        contender.run()
    with torch.cuda.graph(graph, stream=side):
        contender.run()
    return contender._replace(run=graph.replay)


@pytest.mark.parametrize("launch", ["eager", "graph replay"])
@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
@pytest.mark.parametrize("shape", [MAIN, WIDE], ids=str)
def test_against_dense_and_soft(benchmark, shape, precision, training, launch):
    if DEVICE.type != "cuda" and not (benchmark.disabled and launch == "eager"):
        pytest.skip("needs a CUDA device")
    dtype = getattr(torch, precision, torch.float32)
    case = Case(benchmark, shape, gate="ste", training=training, dtype=dtype)
    contenders = [case.ours(), *case.dense_baselines()]
    if launch != "eager":
        contenders = [replayed(contender) for contender in contenders]
    title = f"{case.kind}, {shape}, {precision}, {launch}"
    compare(benchmark, title, case.shape.n, contenders, None, budget=1, baselines=True)
