"""Top-1 SwitchMoE against its rivals. Routing and any weight packing are timed."""

import pytest
import torch

from benchmarks.cases import PAPER, Case, Shape
from benchmarks.measure import LONG, compare, kept_bytes

NARROW, WIDE = Shape(14336, 64, 128, 4), Shape(4096, 512, 1536, 8)
ODD = Shape(14336, 100, 300, 4)  # no stride is a power of two
ONE_TOKEN = Shape(1, 512, 1536, 8)


def extra(*shapes):
    return [pytest.param(shape, marks=pytest.mark.sweep) for shape in shapes]


@pytest.mark.parametrize("shape", [NARROW, PAPER, ODD, WIDE, ONE_TOKEN], ids=str)
def test_inference(benchmark, shape):
    case = Case(shape, timed=benchmark.enabled, gate="ste")
    contenders = [case.ours(), *case.sparse_rivals(compiled=shape.n > 1 and case.timed)]
    if shape == PAPER:
        contenders += case.on_avx2()
    compare(benchmark, case.title, case.shape.n, contenders)


@pytest.mark.sweep
def test_inference_with_a_collapsed_router(benchmark):
    case = Case(PAPER, timed=benchmark.enabled, gate="ste")
    case.collapse()
    compare(benchmark, case.title, case.shape.n, [case.ours(), *case.sparse_rivals()])


@pytest.mark.parametrize("shape", [NARROW, PAPER, *extra(ODD, WIDE)], ids=str)
def test_training_with_the_exact_gate(benchmark, shape):
    case = Case(shape, timed=benchmark.enabled, gate="ste", training=True)
    contenders = [case.ours(), *case.autograd_gates()]
    if shape == NARROW:
        contenders += case.on_avx2()
    compare(benchmark, f"{case.title}, exact gate", case.shape.n, contenders, kept_bytes)


@pytest.mark.parametrize("shape", [WIDE, *extra(NARROW, PAPER)], ids=str)
def test_training_with_the_switch_gate(benchmark, shape):
    case = Case(shape, timed=benchmark.enabled, training=True)
    contenders = [case.ours(), *case.sparse_rivals(compiled=True)]
    compare(benchmark, f"{case.title}, switch gate", case.shape.n, contenders, kept_bytes, LONG)


@pytest.mark.parametrize("training", [False, True], ids=["inference", "training"])
def test_bfloat16(benchmark, training):
    case = Case(PAPER, timed=benchmark.enabled, training=training, dtype=torch.bfloat16)
    contenders = [case.ours(), *case.sparse_rivals()]
    compare(benchmark, f"{case.title}, switch gate", case.shape.n, contenders)


@pytest.mark.sweep
def test_ten_times_the_tokens(benchmark):
    shapes = PAPER, PAPER._replace(n=10 * PAPER.n)
    small, large = (
        Case(shape, timed=benchmark.enabled, gate="ste", training=True) for shape in shapes
    )
    contenders = [small.ours(), large.ours("shmoe, ten times N", "ten times the work")]
    compare(benchmark, f"{small.title}, scaling", small.shape.n, contenders)
