import itertools
import random

import pytest
import torch

import shmoe
import shmoe_reference as reference
from tests.conftest import NATIVE_BUILDS
from tests.parity import (
    BOUNDS,
    assert_close,
    assert_parity,
    inputs,
    make_layer,
    relative_error,
    run_layer,
    run_reference,
    twin_of,
)

pytestmark = pytest.mark.usefixtures("poisoned_memory")


@pytest.mark.parametrize(
    ("n", "d", "h", "experts"),
    [
        (200, 32, 64, 4),  # the forecaster's widths
        (65, 33, 47, 5),  # nothing is a multiple of anything
        (70, 96, 96, 2),  # d = h hides swapped axes less well than it hides a missing mask
        (0, 16, 16, 3),
        (1, 40, 24, 3),  # the native backend's lone-token path
        (20, 16, 16, 1),  # the router's gradient is exactly 0
        (9, 1, 1, 2),
        (40, 8, 600, 2),  # several chunks and splits of h
        (40, 272, 32, 2),  # too wide to fuse the projections
    ],
)
def test_output_and_gradients(backend, n, d, h, experts):
    layer = make_layer(backend, d, h, experts)
    assert_parity(layer, *inputs(layer, n))


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
@pytest.mark.parametrize("activation", ["swiglu", "gelu"])
def test_gates_and_activations(backend, gate, activation):
    layer = make_layer(backend, 24, 40, 3, gate=gate, activation=activation)
    assert_parity(layer, *inputs(layer, 3, 25), (torch.rand(3, 25) < 0.8).to(backend.device))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("d", "h"), [(32, 64), (33, 47), (272, 48)])
def test_half_types(backend, dtype, d, h):
    layer = make_layer(backend, d, h, 3, dtype=dtype)
    assert_parity(layer, *inputs(layer, 70))


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
def test_float64(gate):
    layer = shmoe.SwitchMoE(12, 20, 3, gate=gate).double()
    assert_parity(layer, *inputs(layer, 50))


def test_more_experts_than_one_block_of_the_router(backend):
    layer = make_layer(backend, 16, 16, 37, gate="switch")
    assert_parity(layer, *inputs(layer, 12))


@pytest.mark.parametrize("seed", range(6))
def test_random_shapes(backend, seed):
    rng = random.Random(seed)
    options = {"gate": rng.choice(["ste", "switch"]), "activation": rng.choice(["swiglu", "gelu"])}
    layer = make_layer(
        backend, rng.randint(1, 80), rng.randint(1, 80), rng.randint(1, 4), **options
    )
    n = rng.randint(1, 150)
    assert_parity(layer, *inputs(layer, n), (torch.rand(n) < rng.random()).to(backend.device))


@pytest.mark.parametrize("threads", [1, 2, 3, 7])
@pytest.mark.parametrize(("n", "d", "h"), [(1500, 48, 80), (700, 260, 520), (3, 260, 520)])
def test_native_work_splits_over_any_number_of_threads(set_threads, threads, n, d, h):
    set_threads(threads)
    layer = shmoe.SwitchMoE(d, h, 3, backend="native")
    assert_parity(layer, *inputs(layer, n))


@pytest.mark.parametrize("gate", ["ste", "switch"])
def test_a_large_native_expert_trains_on_several_long_tiles(gate):
    layer = shmoe.SwitchMoE(260, 300, 2, top_k=1 + (gate == "switch"), gate=gate, backend="native")
    assert_parity(layer, *inputs(layer, 2304))


@pytest.mark.parametrize("backend", NATIVE_BUILDS, indirect=True)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("n", [1, 8, 9])
def test_a_large_native_expert_trains_on_a_handful_of_tokens(backend, dtype, n):
    layer = make_layer(backend, 1051, 267, 2, top_k=2, gate="switch", dtype=dtype)
    assert_parity(layer, *inputs(layer, n))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("collapsed", [False, True])
def test_native_scores_of_tokens_enough_to_fill_every_experts_tiles(
    set_threads, threads, collapsed
):
    set_threads(threads)
    layer = shmoe.SwitchMoE(20, 24, 3, backend="native")
    x, dy = inputs(layer, 7001)
    if collapsed:
        x[:, 0], layer.router_weight.data[1, 0] = 4, 1
    assert_parity(layer, x, dy, torch.rand(7001) < 0.8)


@pytest.mark.parametrize("needs", list(itertools.product([False, True], repeat=4))[1:-1])
def test_any_subset_of_gradients(backend, needs):
    layer = make_layer(backend, 16, 24, 2)
    for parameter, needed in zip(layer.parameters(), needs[1:], strict=True):
        parameter.requires_grad_(needed)
    assert_parity(layer, *inputs(layer, 20), x_grad=needs[0])


def test_dropping_the_unchosen_experts_terms_fails_parity(backend):
    layer = make_layer(backend, 16, 32, 4)
    x, dy = inputs(layer, 100)
    twin, tokens = twin_of(layer), x.cpu().double()
    p = (tokens @ twin.router_weight.T).softmax(-1)
    top = p.max(-1, keepdim=True).values
    shortcut = twin(tokens)[0].detach() * (1 + top - top.detach())
    ((shortcut * dy.cpu()).sum() + 3 * reference.balance_loss(p)).backward()

    exact = run_reference(layer, x, dy)
    assert_close(shortcut, exact["y"], 1e-12)
    assert relative_error(twin.router_weight.grad, exact["router_weight"]) > 0.1
    assert_close(run_layer(layer, x, dy), exact, BOUNDS[torch.float32])
