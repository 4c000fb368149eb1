"""bfloat16 dot products against the reference: on the processor's own, or on their model."""

import random

import pytest
import torch

import shmoe
from shmoe_kernels.native import loader
from shmoe_kernels.native.builds import BUILDS
from tests.core.compilers import MODEL, build_core
from tests.layer.test_grouped_experts import NATIVE, Problem
from tests.parity import BOUNDS, assert_close, assert_parity, inputs, run_layer, run_reference

pytestmark = pytest.mark.usefixtures("poisoned_memory")

OWN = [name for name in loader.builds() if name.endswith("bf16")]


@pytest.fixture(scope="module", params=OWN or [pytest.param("model", marks=pytest.mark.ports)])
def library(request, tmp_path_factory):
    if request.param != "model":
        return loader.builds()[request.param]
    flags = BUILDS[loader.instruction_set()].flags
    return build_core(f"g++ -O1 {flags} {MODEL}", tmp_path_factory.mktemp("model"))


@pytest.fixture(autouse=True)
def _in_pairs(library):
    with loader.using(library):
        yield


def random_layer(rng, dtype):
    widest, experts = rng.choice([3, 70, 330]), rng.randint(2, 4)
    d, h = (rng.randint(widest * 2 // 3, widest) for _ in range(2))
    options = {
        "gate": rng.choice(["ste", "switch"]),
        "activation": rng.choice(["swiglu", "gelu"]),
        "top_k": rng.randint(1, experts),
    }
    return shmoe.SwitchMoE(d, h, experts, backend="native", dtype=dtype, **options)


@pytest.mark.parametrize("seed", range(24))
def test_the_layer(set_threads, seed):
    rng = random.Random(seed)
    layer, n = random_layer(rng, torch.bfloat16), rng.choice([7, 33, 130])
    set_threads(rng.choice([1, 2, 5]))
    assert_parity(layer, *inputs(layer, n), torch.rand(n) < 0.9)


@pytest.mark.parametrize("seed", range(8))
def test_autocast_rounds_the_factors_and_not_the_router(seed):
    layer = random_layer(random.Random(seed), torch.float32)
    x, dy = inputs(layer, 60)
    with torch.autocast("cpu", torch.bfloat16):
        actual, probs = run_layer(layer, x, dy), layer(x, return_routing=True)[1].probs
    assert_close(actual, run_reference(layer, x, dy), BOUNDS[torch.bfloat16])
    assert torch.equal(probs, layer(x, return_routing=True)[1].probs)


def test_autocast_multiplies_in_bfloat16():
    problem = Problem(NATIVE, 40, 64, 48, 3, 2)
    tensors = problem.x, problem.index, problem.weights, problem.w_in, problem.w_out
    with torch.autocast("cpu", torch.bfloat16):
        y = shmoe.grouped_experts(*tensors)
        for tensor in (problem.x, problem.w_in, problem.w_out):
            tensor.copy_(tensor.bfloat16())
        assert torch.equal(shmoe.grouped_experts(*tensors), y)


@pytest.mark.parametrize("seed", range(12))
def test_the_outputs_bits_do_not_depend_on_the_threads(set_threads, seed):
    rng = random.Random(seed)
    sizes = rng.choice([1, 5, 17, 60]), rng.randint(1, 600), rng.randint(1, 400), 3, 2
    problem = Problem(NATIVE, *sizes, torch.bfloat16, rng.choice(["swiglu", "gelu"]))
    set_threads(rng.choice([2, 3, 7, 16]))
    y = problem.check()["y"]
    set_threads(1)
    assert torch.equal(problem.actual((False,) * 4)["y"], y)


def test_a_gradient_over_many_tiles_is_summed_in_float32(set_threads):
    set_threads(3)
    problem = Problem(NATIVE, 1, 20, 24, 1, 1, torch.bfloat16)
    problem.index.zero_()
    once, copies = problem.actual(), 2**16  # a sum in bfloat16 would stall long before
    for name in ("x", "dy", "weights", "index"):
        setattr(problem, name, getattr(problem, name).repeat(copies, 1))
    often = problem.actual()
    for name in ("w_in", "w_out"):
        assert_close(often[name], copies * once[name], 2**-7)
