"""What engineers do to a model keeps working, or fails with the reason."""

import copy
import gc
import pickle
import subprocess
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import shmoe
from shmoe_kernels.call import Backward, Needs
from shmoe_kernels.torch import moe as portable
from tests.model.helpers import make_batch, make_model
from tests.parity import BOUNDS, assert_close, gradients, inputs, make_layer, run_layer


@pytest.fixture
def layer():
    return shmoe.SwitchMoE(16, 24, 3)


def test_importing_shmoe_loads_no_heavy_library():
    code = (
        "import sys, shmoe; print({'pandas', 'matplotlib', 'triton', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("gate", ["ste", "soft"])
@pytest.mark.parametrize(
    ("x_type", "weight_type", "cast"),
    [
        (torch.float32, torch.float32, torch.bfloat16),
        (torch.bfloat16, torch.float32, torch.bfloat16),
        (torch.float32, torch.bfloat16, torch.float16),
    ],
)
def test_autocast_gives_the_types_of_a_linear_layer(backend, gate, x_type, weight_type, cast):
    layer = make_layer(backend, 16, 24, 3, gate=gate, dtype=weight_type)
    x, dy = (t.to(x_type) for t in inputs(layer, 30))
    expected = run_layer(copy.deepcopy(layer).float(), x.float(), dy.float())
    with torch.autocast(backend.device, cast):
        linear = nn.Linear(16, 16, device=backend.device, dtype=weight_type)(x)
        assert layer(x, return_routing=True)[1].probs.dtype == torch.float32
        actual = run_layer(layer, x, dy)
    types = [actual[name].dtype for name in ("y", "x", "router_weight", "down_proj")]
    assert types == [linear.dtype, x_type, weight_type, weight_type]
    assert_close(actual, expected, BOUNDS[torch.bfloat16])


def test_grad_scaler_skips_an_overflow_and_then_trains():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = nn.ModuleList([shmoe.SwitchMoE(16, 24, 3), shmoe.HurdleHead(16)]).to(device)
    x, target = torch.randn(64, 16, device=device), torch.poisson(torch.ones(64, device=device))
    optimizer, scaler = (
        torch.optim.Adam(model.parameters(), 0.03),
        torch.amp.GradScaler(device, 2.0**26),
    )
    losses = []
    for _ in range(25):
        optimizer.zero_grad()
        with torch.autocast(device, torch.float16):
            loss = model[1].loss(model[0](x), target)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
    assert losses[1] == losses[0]
    assert losses[-1] < losses[0] - 0.05


def test_the_whole_model_under_autocast_and_in_other_types():
    model = make_model(gate="soft")  # rounding cannot flip a soft gate
    batch = make_batch(model.config)
    expected = model.predict(batch).mean
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(model.predict(batch).mean, expected, BOUNDS[torch.bfloat16])
    assert_close(model.double().predict(batch.to("cpu", torch.float64)).mean, expected)
    halved = model.bfloat16().predict(batch.to("cpu", torch.bfloat16)).mean
    assert_close(halved, expected, BOUNDS[torch.bfloat16])


def test_building_on_the_meta_device():
    with torch.device("meta"):
        model = nn.Sequential(shmoe.SwitchMoE(16, 24, 3), shmoe.HurdleHead(16))
        assert model[0](torch.empty(2, 5, 16)).shape == (2, 5, 16)
    model.to_empty(device="cpu")
    torch.manual_seed(1)
    for module in model.modules():
        getattr(module, "reset_parameters", lambda: None)()
    torch.manual_seed(1)
    fresh, x = nn.Sequential(shmoe.SwitchMoE(16, 24, 3), shmoe.HurdleHead(16)), torch.randn(5, 16)
    assert torch.equal(model(x).mean, fresh(x).mean)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_after_a_forward_pass(layer, clone):
    x = torch.randn(9, 16)
    y, twin = layer(x), clone(layer)
    with pytest.raises(RuntimeError, match="has run a forward pass"):
        shmoe.balance_loss(twin)
    assert torch.equal(twin(x), y)
    assert list(twin.state_dict()) == ["router_weight", "gate_up_proj", "down_proj"]


def test_frozen_parts_save_their_work(layer):
    x, dy = inputs(layer, 100)
    call = layer.requires_grad_(False)._call(x, None)
    back = Backward(dy, None, *portable.forward(call, "slots")[1:])

    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}

    def units(*needs):
        with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
            portable.backward(call, back, Needs(*needs))
        return counter.get_total_flops() // (2 * 100 * 16 * 24)

    assert units(True, True, True, True) == 3 * 3 + 5
    assert units(True, True, False, False) == 3 * 3 + 2
    assert units(False, False, True, True) == 6  # no other expert runs


def test_nothing_but_x_and_the_routing_is_kept_for_backward(layer):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        layer(torch.randn(100, 16))
    assert (
        sum(t.numel() for t in saved if not isinstance(t, nn.Parameter)) == 100 * (16 + 3 + 2) + 3
    )


def checkpointed(layer, x, reentrant, balance):
    layer.zero_grad()

    def block(x):
        y, routing = layer(x.sin(), return_routing=True)
        return y, routing.balance_loss

    y, returned = block(x) if reentrant is None else checkpoint(block, x, use_reentrant=reentrant)
    loss = y.square().sum() + (returned if balance == "returned" else shmoe.balance_loss(layer))
    loss.backward()
    return {"loss": loss, **gradients(layer)}


@pytest.mark.parametrize(
    ("reentrant", "balance"), [(False, "returned"), (False, "collected"), (True, "returned")]
)
def test_activation_checkpointing(layer, reentrant, balance):
    x = torch.randn(40, 16, requires_grad=True)
    assert_close(
        checkpointed(layer, x, reentrant, balance), checkpointed(layer, x, None, balance), 0
    )


def test_reentrant_checkpointing_refuses_a_balance_loss_without_gradient(layer):
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        checkpointed(layer, torch.randn(40, 16, requires_grad=True), True, "collected")


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_the_likelihood(reentrant):
    head, h, target = shmoe.HurdleHead(4), torch.randn(9, 4, requires_grad=True), torch.arange(9)
    checkpoint(head.loss, h, target, use_reentrant=reentrant).backward()
    assert torch.equal(h.grad, torch.autograd.grad(head.loss(h, target), h)[0])


def test_balance_loss_is_the_mean_over_layers():
    model, x = nn.Sequential(shmoe.SwitchMoE(8, 8, 2), shmoe.SwitchMoE(8, 8, 5)), torch.randn(20, 8)
    y, first = model[0](x, return_routing=True)
    _, second = model[1](y, return_routing=True)
    assert_close(shmoe.balance_loss(model), (first.balance_loss + second.balance_loss) / 2)


@pytest.mark.parametrize("release", ["backward", "forward", "checkpointed backward"])
def test_no_old_graph_stays_alive(layer, release):
    x = torch.randn(9, 16, requires_grad=True)
    y = checkpoint(layer, x, use_reentrant=False) if "checkpointed" in release else layer(x)
    leaf = weakref.ref(x)
    layer(torch.randn(9, 16)) if release == "forward" else y.sum().backward()
    del x, y
    gc.collect()
    assert leaf() is None
    assert shmoe.balance_loss(layer).item() > 0


def test_a_spent_balance_loss_refuses_backward(layer):
    y = layer(torch.randn(9, 16))
    y.sum().backward(retain_graph=True)
    shmoe.balance_loss(layer).backward()
    with pytest.raises(RuntimeError, match="already passed through"):
        shmoe.balance_loss(layer).backward()


def test_calls_from_several_threads(backend):
    layer, head = make_layer(backend, 16, 24, 2), shmoe.HurdleHead(16, backend=backend.name)
    batches, head = [inputs(layer, 10 + 7 * i)[0] for i in range(4)], head.to(backend.device)

    def work(x):
        loss = head.loss(layer(x), x[:, 0].abs().round()) + shmoe.balance_loss(layer)
        return dict(enumerate([loss, *torch.autograd.grad(loss, list(layer.parameters()))]))

    expected = list(map(work, batches))
    with ThreadPoolExecutor(4) as pool:
        for i, result in enumerate(pool.map(work, batches * 2)):
            assert_close(result, expected[i % 4])


def test_inference_gives_the_same_output_and_stays_traceable(layer):
    x, other = torch.randn(2, 9, 16)
    expected = layer(other)
    with torch.inference_mode():
        assert torch.equal(layer(other), expected)
    with torch.no_grad():
        assert torch.equal(make_fx(layer)(x)(other), expected)
        assert torch.equal(torch.vmap(layer)(other[None])[0], expected)


def test_in_place_changes(layer):
    x = torch.randn(2, 9, 16, requires_grad=True)
    (expected,) = torch.autograd.grad((layer(x) * 2).sum(), x)
    assert torch.equal(torch.autograd.grad(layer(x).mul_(2).sum(), x)[0], expected)


def test_other_derivatives_are_refused(layer):
    x = torch.rand(5, 16, requires_grad=True)
    (grad,) = torch.autograd.grad(layer(x).sum(), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        grad.sum().backward()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="no forward-mode"):
        layer(forward_ad.make_dual(x.detach(), torch.ones(5, 16)))
    with pytest.raises(NotImplementedError, match="no forward-mode"):
        torch.func.jvp(layer, (x.detach(),), (torch.ones(5, 16),))


def test_the_default_gate_warns_once_of_its_cost_with_many_experts():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            shmoe.SwitchMoE(8, 8, 64, top_k=8)(torch.randn(5, 8)).sum().backward()
        for experts, options in ((8, {}), (64, {"gate": "ste"}), (64, {"gate": "switch"})):
            shmoe.SwitchMoE(8, 8, experts, **options)
    assert [('gate="switch"' in str(w.message), w.filename) for w in caught] == [(True, __file__)]


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_the_output_is_no_view(backend, gate, shape):
    """FSDP2's hook on a view would be lost to an operation in place."""
    layer = make_layer(backend, 8, 8, 3, gate=gate, top_k=1 + (gate == "switch"))
    assert not layer(torch.randn(*shape, 8, device=backend.device))._is_view()
