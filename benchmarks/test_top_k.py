"""A layer shaped like today's checkpoints: 8 of 32 experts, from one token to a training batch."""

import pytest
import torch

from benchmarks.cases import Case, Shape
from benchmarks.measure import LONG, compare, kept_bytes

SIZES = 1024, 512, 32, 8
PAST_THE_CACHES = 400e6  # bytes of weights


@pytest.mark.parametrize("n", [1, 16, 512])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_inference(benchmark, dtype, n):
    (d, h, experts, _), few = SIZES, n <= 16
    copies = round(PAST_THE_CACHES / (3 * d * h * experts * dtype.itemsize)) if few else 1
    case = Case(benchmark, Shape(n, *SIZES), dtype=dtype, copies=copies)
    compiled = case.timed and dtype == torch.float32 and not few
    contenders = [case.ours(), *case.sparse_rivals(compiled), *([case.reading()] if few else [])]
    compare(benchmark, case.title, case.shape.n, contenders)


def test_training_step(benchmark):
    case = Case(benchmark, Shape(2048, *SIZES), training=True)
    contenders = [case.ours(), *case.sparse_rivals(compiled=case.timed)]
    compare(benchmark, case.title, case.shape.n, contenders, kept_bytes, LONG)
