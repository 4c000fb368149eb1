"""A layer shaped like today's checkpoints: 8 of 32 experts, from one token to a training batch."""

import pytest
import torch

from benchmarks.cases import MIXTRAL, QWEN3, Case, Shape
from benchmarks.measure import LONG, ON_GPU, compare, kept_bytes

SIZES = 1024, 512, 32, 8
PAST_THE_CACHES = 400e6  # bytes of weights


@pytest.mark.parametrize("n", [1, 16, 64, 512, 2048])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_inference(benchmark, dtype, n):
    (d, h, experts, _), few = SIZES, n <= 16
    copies = round(PAST_THE_CACHES / (3 * d * h * experts * dtype.itemsize)) if few else 1
    case = Case(Shape(n, *SIZES), timed=benchmark.enabled, dtype=dtype, copies=copies)
    compiled = case.timed and dtype == torch.float32 and not few
    contenders = [case.ours(), *case.sparse_rivals(compiled), *([case.reading()] if few else [])]
    compare(benchmark, case.title, case.shape.n, contenders)


@pytest.mark.parametrize("n", [1, 16, 128, 1024])
@pytest.mark.parametrize("sizes", [(1280, 384, 48, 6), (2048, 768, 16, 4)], ids=str)
def test_inference_at_other_shapes(benchmark, sizes, n):
    """No block or threshold was tuned on these."""
    d, h, experts, _ = sizes
    copies = round(PAST_THE_CACHES / (6 * d * h * experts)) if n <= 128 else 1
    case = Case(Shape(n, *sizes), timed=benchmark.enabled, dtype=torch.bfloat16, copies=copies)
    compare(benchmark, case.title, case.shape.n, [case.ours(), *case.sparse_rivals()])


@pytest.mark.parametrize(
    ("dtype", "n"), [(torch.bfloat16, 512), (torch.bfloat16, 2048), (torch.float32, 2048)], ids=str
)
def test_training_step(benchmark, dtype, n):
    case = Case(Shape(n, *SIZES), timed=benchmark.enabled, training=True, dtype=dtype)
    contenders = [case.ours(), *case.sparse_rivals(compiled=case.timed and dtype == torch.float32)]
    compare(benchmark, case.title, case.shape.n, contenders, kept_bytes, LONG)


@pytest.mark.skipif(not ON_GPU, reason="a CPU would take minutes a call")
@pytest.mark.parametrize(("n", "training"), [(1, False), (8192, False), (8192, True)])
@pytest.mark.parametrize("shape", [QWEN3, MIXTRAL], ids=["Qwen3", "Mixtral"])
def test_checkpoints_shapes(benchmark, shape, n, training):
    case = Case(
        shape._replace(n=n), timed=benchmark.enabled, training=training, dtype=torch.bfloat16
    )
    contenders = [case.ours(), *case.sparse_rivals(case.timed), *case.gpu_baselines()]
    compare(benchmark, case.title, case.shape.n, contenders, None)
