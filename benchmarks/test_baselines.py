"""Throughput against a dense FFN of one expert's size, and against soft gating of all experts.

CUDA adds TF32, and replay from a graph.
"""

import pytest
import torch

from benchmarks import rivals
from benchmarks.cases import Case
from benchmarks.measure import DEVICE, compare
from benchmarks.test_layer import MAIN, WIDE

ON_CUDA = DEVICE.type == "cuda"


@pytest.fixture(params=["float32", "tf32", "bfloat16"] if ON_CUDA else ["float32", "bfloat16"])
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


@pytest.mark.parametrize("launch", ["eager", "graph replay"] if ON_CUDA else ["eager"])
@pytest.mark.parametrize("shape", [MAIN, WIDE], ids=str)
@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
def test_against_dense_and_soft(benchmark, precision, training, shape, launch):
    dtype = getattr(torch, precision, torch.float32)
    case = Case(benchmark, shape, gate="ste", training=training, dtype=dtype)
    if case.timed and not ON_CUDA and dtype != torch.float32 and not rivals.has_onednn(case.dy):
        pytest.skip("torch has no fast bfloat16 matmul on this processor")
    contenders, title = [case.ours(), *case.baselines()], f"{case.kind}, {shape}, {precision}"
    if launch != "eager":
        contenders, title = [replayed(contender) for contender in contenders], f"{title}, {launch}"
    compare(benchmark, title, case.shape.n, contenders, None, 3, least_rounds=10, baselines=True)
