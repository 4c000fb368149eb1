"""The ways past the dispatcher give what the ops give, bit for bit."""

import random
from functools import partial

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import shmoe
from shmoe.ops import operation
from tests.parity import assert_close, inputs, make_layer, run_layer


def through_the_op(function):
    with FlopCounterMode(display=False):  # any mode that watches
        return function()


@pytest.fixture(autouse=True)
def _nothing_prepared(monkeypatch):
    monkeypatch.setattr(operation, "_kernels", {})


def test_a_prepared_call_follows_every_change(set_threads):
    rng, layer, shape = random.Random(0), shmoe.SwitchMoE(24, 40, 4), (3,)
    changes = [
        lambda: setattr(layer, "gate", rng.choice(["ste", "switch", "soft"])),
        lambda: setattr(layer, "top_k", rng.randint(1, 4)),
        lambda: setattr(layer, "renormalize", rng.random() < 0.5),
        lambda: setattr(layer, "backend", rng.choice(["auto", "auto", "torch"])),
        lambda: setattr(layer.down_proj, "data", layer.down_proj.mT.contiguous().mT * 0.9),
        lambda: layer.to(rng.choice([torch.float32, torch.bfloat16, torch.float16, torch.float64])),
        lambda: set_threads(rng.randint(1, 4)),
    ]
    for _ in range(150):
        rng.choice(changes)()
        shape = rng.choice([shape] * 8 + [(), (0,), (1, 1), (2, 9), (18,)])
        with torch.no_grad():
            for _ in range(2):
                x = torch.randn(*shape, 48).to(layer.down_proj.dtype)[..., ::2]
                x = rng.choice([x, x.contiguous(), torch._neg_view(x.contiguous())])
                mask = rng.choice([None, None, (torch.rand(*shape, 2) < 0.7)[..., 0]])
                y, balance = layer(x, mask), shmoe.balance_loss(layer)
                assert_close(y, through_the_op(partial(layer, x, mask)), 0)
                assert (y.dtype, balance) == (x.dtype, shmoe.balance_loss(layer))
    assert len(operation._kernels) > 10


@torch.no_grad()
@pytest.mark.parametrize("masked", [False, True])
def test_a_prepared_call_on_each_backend(backend, masked, poisoned_memory):
    layer = make_layer(backend, 24, 20, 3, top_k=2)
    x = inputs(layer, 5, 3)[0].transpose(0, 1)
    mask = x[..., 0] > 0 if masked else None
    expected, routing = layer(x, mask, return_routing=True)
    for _ in range(2):
        assert_close(layer(x, mask), expected, 0)
        assert shmoe.balance_loss(layer) == routing.balance_loss
    assert len(operation._kernels) == 2  # with the slots and without


@pytest.mark.parametrize("needs", [(True, True, True), (False, True, False), (False,) * 3])
def test_the_likelihood(backend, needs):
    raw = torch.randn(5, 6, 3, device=backend.device)
    params = [t.T.requires_grad_(n) for t, n in zip(raw.unbind(-1), needs, strict=True)]
    target, leaves = raw[..., 0].T.abs().round(), [p for p in params if p.requires_grad]

    def results():
        loss = shmoe.hurdle_nb_nll_from_raw(*params, target, mask=target < 2, backend=backend.name)
        return dict(enumerate([loss, *(torch.autograd.grad(loss, leaves) if leaves else ())]))

    assert_close(results(), through_the_op(results), 0)


@torch.no_grad()
def test_a_prepared_call_skips_no_check():
    layer, x = shmoe.SwitchMoE(8, 6, 3), torch.randn(2, 8)
    assert torch.equal(layer(x), layer(x))
    with torch.autocast("cpu"):
        assert layer(x).dtype == torch.bfloat16
    with pytest.raises(TypeError, match="x has type"):
        layer(x.half())
    layer(x, torch.ones(2, dtype=torch.bool))
    with pytest.raises(ValueError, match="mask has shape"):
        layer(x, torch.ones(3, dtype=torch.bool))
    layer.router_weight.data = torch.randn(2, 8)
    with pytest.raises(ValueError, match="router has shape"):
        layer(x)


@pytest.mark.parametrize("gate", ["ste", "switch"])
def test_training(gate):
    layer = shmoe.SwitchMoE(256, 12, 3, top_k=2, gate=gate)
    x, dy = inputs(layer, 20)
    assert_close(run_layer(layer, x, dy), through_the_op(lambda: run_layer(layer, x, dy)), 0)


def test_batched_output_gradients_get_torchs_own_error():
    layer, x = shmoe.SwitchMoE(4, 6, 3, top_k=2), torch.randn(2, 4)
    slots = torch.tensor([[0, 2], [1, -1]]), torch.rand(2, 2), layer.gate_up_proj, layer.down_proj
    for function in (layer, lambda x: shmoe.grouped_experts(x, *slots)):
        with pytest.raises(RuntimeError, match="Batching rule not implemented"):
            torch.autograd.functional.jacobian(function, x, vectorize=True)
