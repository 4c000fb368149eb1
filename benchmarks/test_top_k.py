"""A layer shaped like today's checkpoints: 8 of 32 experts, from one token to a training batch."""

import pytest
import torch

from benchmarks.cases import Case, Shape
from benchmarks.measure import LONG, compare, kept_bytes

SIZES = 1024, 512, 32, 8
PAST_THE_CACHES = 400e6  # bytes of weights


@pytest.mark.parametrize("n", [1, 16, 64, 512, 2048])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_inference(benchmark, dtype, n):
    (d, h, experts, _), few = SIZES, n <= 16
    copies = round(PAST_THE_CACHES / (3 * d * h * experts * dtype.itemsize)) if few else 1
    case = Case(benchmark, Shape(n, *SIZES), dtype=dtype, copies=copies)
    compiled = case.timed and dtype == torch.float32 and not few
    contenders = [case.ours(), *case.sparse_rivals(compiled), *([case.reading()] if few else [])]
    compare(benchmark, case.title, case.shape.n, contenders)


@pytest.mark.parametrize(
    ("dtype", "n"), [(torch.bfloat16, 512), (torch.bfloat16, 2048), (torch.float32, 2048)], ids=str
)
def test_training_step(benchmark, dtype, n):
    case = Case(benchmark, Shape(n, *SIZES), training=True, dtype=dtype)
    contenders = [case.ours(), *case.sparse_rivals(compiled=case.timed and dtype == torch.float32)]
    compare(benchmark, case.title, case.shape.n, contenders, kept_bytes, LONG)
