import math
import random

import pytest
import torch

import shmoe
from shmoe.ops import mixture
from tests.parity import assert_close, assert_parity, inputs, make_layer, run_layer, run_reference

pytestmark = pytest.mark.usefixtures("poisoned_memory")

GATES = [("ste", False), ("switch", False), ("switch", True), ("soft", False)]
each_gate = pytest.mark.parametrize(("gate", "renormalize"), GATES)


@each_gate
@pytest.mark.parametrize("top_k", [1, 2, 4])  # 4 is every expert
def test_every_gate_with_a_mask(backend, gate, renormalize, top_k):
    layer = make_layer(backend, 20, 24, 4, top_k=top_k, gate=gate, renormalize=renormalize)
    (x, dy), mask = inputs(layer, 2, 17), (torch.rand(2, 17) < 0.8).to(backend.device)
    # Off centre, the load is uneven. Near an even one the balance loss's gradient is all rounding.
    assert_parity(layer, torch.where(mask[..., None], x + 1, math.nan), dy, mask)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("n", "top_k"), [(2, 2), (30, 1), (30, 2)])
def test_wide_layers_that_keep_their_pre_activations(backend, dtype, n, top_k):
    layer = make_layer(backend, 260, 20, 3, top_k=top_k, gate="switch", dtype=dtype)
    assert_parity(layer, *inputs(layer, n), torch.arange(n, device=backend.device) % 7 != 1)


@each_gate
def test_float64(gate, renormalize):
    layer = shmoe.SwitchMoE(12, 20, 5, top_k=3, gate=gate, renormalize=renormalize).double()
    assert_parity(layer, *inputs(layer, 50))


@pytest.mark.parametrize("seed", range(5))
def test_random_shapes(backend, seed):
    rng = random.Random(seed)
    (gate, renormalize), experts = rng.choice(GATES[:3]), rng.randint(2, 5)
    options = {"top_k": rng.randint(2, experts), "activation": rng.choice(["swiglu", "gelu"])}
    sizes = rng.randint(1, 70), rng.randint(1, 70), experts
    layer = make_layer(backend, *sizes, gate=gate, renormalize=renormalize, **options)
    for parameter in layer.parameters():
        parameter.requires_grad_(rng.random() < 0.7)
    assert_parity(layer, *inputs(layer, rng.randint(0, 60)))


@pytest.mark.parametrize("experts", [6, 140])  # 140 is more than one block of Triton's router
def test_routing_is_best_first_and_stably_grouped(backend, experts):
    layer = make_layer(backend, 8, 8, experts, top_k=3)
    x, mask = inputs(layer, 12)[0], (torch.rand(12) < 0.7).to(backend.device)
    _, probs, counts, expert, order, _ = mixture.run(layer._call(x, mask), backend.name, "slots")
    expected = (x.double() @ layer.router_weight.double().T).softmax(-1)
    assert_close(probs, expected * mask[:, None])
    assert torch.equal(expert, torch.where(mask[:, None], expected.topk(3).indices, -1).flatten())
    assert torch.equal(counts, expert[expert >= 0].bincount(minlength=experts))
    assert torch.equal(order.long(), torch.where(expert < 0, experts, expert).argsort(stable=True))


@pytest.mark.parametrize("gate", ["switch", "soft"])
def test_ties_go_to_the_lowest_indices(backend, gate):
    layer = make_layer(backend, 8, 8, 7, top_k=4, gate=gate)
    with torch.no_grad():
        layer.router_weight.zero_()[[2, 5]] = 1
        _, routing = layer(torch.ones(3, 2, 8, device=backend.device), return_routing=True)
    assert routing.expert.tolist() == [[[2, 5, 0, 1]] * 2] * 3
    assert routing.counts.tolist() == [6, 6, 6, 0, 0, 6, 0]
    assert_close(shmoe.balance_loss(layer), routing.balance_loss, 0)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_token_spoils_only_its_row(backend, poison):
    layer = make_layer(backend, 16, 24, 4, top_k=3, gate="switch", renormalize=True)
    clean, dy = inputs(layer, 20)
    x, others = clean.clone(), torch.arange(20) != 1
    x[1, 5] = poison
    y, routing = layer(x.requires_grad_(), return_routing=True)
    y.backward(dy)
    assert y[1].isnan().all()
    assert len(set(routing.expert[1].tolist()) & {0, 1, 2, 3}) == 3
    assert_close(y[others], run_reference(layer, clean, dy)["y"][others])
    assert x.grad[others].isfinite().all()


def test_the_same_bits_from_run_to_run(backend, set_threads):
    set_threads(3)
    layer = make_layer(backend, 32, 48, 4, top_k=3)
    x, dy = inputs(layer, 30 if backend == ("triton", "cpu") else 3000)
    first = run_layer(layer, x, dy)
    for _ in range(2):
        assert all(map(torch.equal, first.values(), run_layer(layer, x, dy).values()))


@pytest.mark.parametrize(
    ("d", "gate", "keeps"), [(256, "switch", True), (255, "switch", False), (256, "ste", False)]
)
def test_pre_activations_are_kept_only_where_that_pays(d, gate, keeps):
    shapes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: shapes.append(t.shape) or t, id):
        shmoe.SwitchMoE(d, 12, 3, top_k=2, gate=gate)(torch.randn(10, d))
    assert ((20, 24) in shapes) == keeps
