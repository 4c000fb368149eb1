import math

import pytest
import torch

import shmoe
from shmoe.ops import mixture
from tests.parity import (
    assert_close,
    assert_parity,
    gradients,
    inputs,
    make_layer,
    run_layer,
    run_reference,
    twin_of,
)

pytestmark = pytest.mark.usefixtures("poisoned_memory")


def test_unused_experts_get_exactly_zero(backend):
    layer = make_layer(backend, 16, 24, 8)
    x, dy = inputs(layer, 5)
    with torch.no_grad():
        layer.router_weight[3] += 0.3
    results = assert_parity(layer, x.abs() + 0.2, dy)
    for name in ("gate_up_proj", "down_proj"):
        assert results[name].flatten(1).any(1).tolist() == [e == 3 for e in range(8)]


def test_a_tie_goes_to_the_lowest_index(backend):
    layer = make_layer(backend, 8, 8, 40)
    with torch.no_grad():
        layer.router_weight.zero_()[[2, 5, 35]] = 1
        _, routing = layer(torch.ones(9, 8, device=backend.device), return_routing=True)
    assert routing.expert.tolist() == [2] * 9


def test_routing_and_stable_grouping(backend):
    layer = make_layer(backend, 8, 8, 5)
    x, mask = inputs(layer, 300)[0], (torch.rand(300) < 0.7).to(backend.device)
    _, probs, counts, expert, order, _ = mixture.run(layer._call(x, mask), backend.name, "slots")
    expected = (x.double() @ layer.router_weight.double().T).softmax(-1)
    assert_close(probs, expected * mask[:, None])
    assert torch.equal(expert, torch.where(mask, expected.argmax(-1), -1))
    assert torch.equal(counts, expert[mask].bincount(minlength=5))
    assert torch.equal(order.long(), torch.where(mask, expert, 5).argsort(stable=True))


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
def test_masked_tokens_may_hold_nan(backend, gate):
    layer = make_layer(backend, 16, 24, 3, gate=gate)
    x, dy = inputs(layer, 60)
    mask = torch.arange(60, device=backend.device) % 2 == 0
    without = layer(x[mask], return_routing=True)[1].balance_loss
    results = assert_parity(layer, torch.where(mask[:, None], x, math.nan), dy, mask)
    assert not results["y"][~mask].any()
    assert not results["x"][~mask].any()
    assert shmoe.balance_loss(layer).item() == pytest.approx(without.item(), abs=1e-6)


def test_all_tokens_masked(backend):
    layer = make_layer(backend, 16, 24, 3)
    x, dy = inputs(layer, 10)
    results = run_layer(layer, x * math.nan, dy, torch.zeros(10, dtype=bool, device=x.device))
    assert not any(value.any() for value in results.values())
    assert shmoe.balance_loss(layer).item() == 0


def test_sum_backward_and_strided_tensors(backend):
    layer = make_layer(backend, 12, 20, 3)
    for p in layer.parameters():
        p.data = p.data.mT.contiguous().mT
    x = torch.randn(24, 30, device=backend.device)[::2].T
    dy = torch.randn(12, 30, device=backend.device).T
    assert_parity(layer, x, dy)

    layer.zero_grad()
    layer(x).sum().backward()
    twin = twin_of(layer)
    twin(x.cpu().double())[0].sum().backward()
    assert_close(gradients(layer), gradients(twin))


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
def test_a_non_finite_token_spoils_only_its_row(backend, poison, n):
    layer = make_layer(backend, 16, 24, 3)
    clean, dy = inputs(layer, n)
    x, others = clean.clone(), torch.arange(n) != 1
    x[1, 5] = poison
    y, routing = layer(x.requires_grad_(), return_routing=True)
    y.backward(dy)
    assert y[1].isnan().all()
    assert 0 <= routing.expert[1] < 3
    assert_close(y[others], run_reference(layer, clean, dy)["y"][others])
    assert x.grad[others].isfinite().all()


def test_large_activations(backend):
    layer = make_layer(backend, 16, 24, 1)
    x, dy = inputs(layer, 40)
    assert_parity(layer, 300 * x, dy)


def test_balance_loss_of_a_collapsed_router(backend):
    layer = make_layer(backend, 4, 4, 4)
    with torch.no_grad():
        layer.router_weight[0] = 100
    layer(torch.ones(6, 4, device=backend.device))
    loss = shmoe.balance_loss(layer)
    loss.backward()
    assert loss.item() == pytest.approx(math.log(4))
    assert layer.router_weight.grad.isfinite().all()


def test_the_same_bits_from_run_to_run(backend, set_threads):
    set_threads(3)
    layer = make_layer(backend, 32, 48, 3)
    x, dy = inputs(layer, 150 if backend == ("triton", "cpu") else 5000)
    first = run_layer(layer, x, dy)
    for _ in range(3):
        assert all(map(torch.equal, first.values(), run_layer(layer, x, dy).values()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_weights_that_are_views_into_a_flat_buffer(backend, dtype):
    layer = make_layer(backend, 16, 32, 2, dtype=dtype)
    for tensor in layer.parameters():
        tensor.data = torch.cat([tensor.new_zeros(1), tensor.flatten()])[1:].view(tensor.shape)
    assert_parity(layer, *inputs(layer, 20))
