"""Sigmoid scores, the routing bias, the scale and the shared expert, on every backend."""

import math
import random

import pytest
import torch

import shmoe
import shmoe_reference as reference
from tests.parity import assert_close, assert_parity, inputs, make_layer, run_reference

pytestmark = pytest.mark.usefixtures("poisoned_memory")

DEEPSEEK = {
    "top_k": 2,
    "gate": "switch",
    "renormalize": True,
    "score": "sigmoid",
    "route_scale": 2.5,
    "bias_rate": 1e-3,
    "d_shared": 12,
}


@pytest.mark.parametrize(
    "options",
    [
        DEEPSEEK,
        {"gate": "switch", "score": "sigmoid"},
        {"gate": "switch", "top_k": 3, "bias_rate": 0.1, "d_shared": 7, "shared_gate": True},
        {"gate": "ste", "top_k": 2, "bias_rate": 0.1, "route_scale": 0.5},
        {"gate": "soft", "route_scale": 2, "d_shared": 5, "activation": "gelu"},
    ],
    ids=["deepseek", "top-1", "softmax", "ste", "soft"],
)
def test_parity_with_a_mask(backend, options):
    layer = make_layer(backend, 20, 24, 5, **options)
    (x, dy), mask = inputs(layer, 2, 17), (torch.rand(2, 17) < 0.8).to(backend.device)
    x = torch.where(mask[..., None], x + 1, math.nan)
    trained = assert_parity(layer, x, dy, mask)
    with torch.no_grad():
        for _ in range(2):  # the second call is a prepared one
            assert_close(layer(x, mask), trained["y"])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types(backend, dtype):
    layer = make_layer(backend, 260, 20, 4, dtype=dtype, **DEEPSEEK)
    assert layer.routing_bias.dtype == torch.float32
    assert_parity(layer, *inputs(layer, 30))


def test_float64():
    layer = shmoe.SwitchMoE(12, 20, 5, **DEEPSEEK).double()
    layer.routing_bias.normal_(std=0.1)
    assert_parity(layer, *inputs(layer, 50))


@pytest.mark.parametrize("seed", range(4))
def test_random_options(backend, seed):
    rng = random.Random(seed)
    experts = rng.randint(3, 6)
    options = {
        "top_k": rng.randint(2, experts),
        "renormalize": rng.random() < 0.5,
        "score": rng.choice(["sigmoid", "softmax"]),
        "route_scale": rng.choice([1, 0.3, 4]),
        "bias_rate": rng.choice([0, 0.01]),
        "d_shared": rng.choice([0, 9]),
        "activation": rng.choice(["swiglu", "relu2"]),
    }
    sizes = rng.randint(1, 70), rng.randint(1, 70), experts
    layer = make_layer(backend, *sizes, gate="switch", **options)
    assert_parity(layer, *inputs(layer, rng.randint(0, 60)))


@pytest.mark.parametrize("score", ["sigmoid", "softmax"])
@pytest.mark.parametrize("experts", [6, 140])  # 140 is more than one block of Triton's router
@torch.no_grad()
def test_the_bias_chooses_and_the_scores_weigh(backend, score, experts):
    layer = make_layer(backend, 8, 8, experts, top_k=3, gate="switch", score=score, bias_rate=1)
    x = inputs(layer, 12)[0]
    logits = x.double() @ layer.router_weight.double().T
    s = logits.sigmoid() if score == "sigmoid" else logits.softmax(-1)
    _, routing = layer(x, return_routing=True)
    assert torch.equal(routing.expert, (s + layer.routing_bias).topk(3).indices)
    assert not torch.equal(routing.expert, s.topk(3).indices)
    assert_close(routing.probs, s / s.sum(-1, keepdim=True))


@torch.no_grad()
def test_a_prepared_call_sees_the_latest_bias(backend):
    layer = make_layer(backend, 8, 8, 4, **DEEPSEEK).eval()
    x, dy = inputs(layer, 3)
    for change in (lambda: None, layer.routing_bias.normal_, layer.routing_bias.normal_):
        change()
        y = layer(x)
        with torch.enable_grad():
            assert_close(y, run_reference(layer, x, dy)["y"])


@pytest.mark.parametrize("logit", [-40, -500, 500])
def test_saturated_scores_stay_finite(backend, logit):
    layer = make_layer(backend, 4, 8, 3, **DEEPSEEK)
    with torch.no_grad():
        layer.router_weight.fill_(logit / 4)
    x = torch.ones(5, 4, device=backend.device, requires_grad=True)
    y, routing = layer(x, return_routing=True)
    (y.sum() + routing.switch_loss + routing.balance_loss).backward()
    assert_close(y, run_reference(layer, x, torch.ones(5, 4))["y"])
    assert all(t.grad.isfinite().all() for t in (x, *layer.parameters()))


@pytest.mark.parametrize("options", [{}, {"top_k": 3}, DEEPSEEK])
def test_switch_loss_and_its_gradient(backend, options):
    layer = make_layer(backend, 8, 8, 5, **options)
    x, mask = inputs(layer, 3, 9)[0] + 1, (torch.rand(3, 9) < 0.7).to(backend.device)
    with shmoe.collect_routing(mask) as calls:
        layer(x)
    logits = x[mask].double() @ layer.router_weight.double().T
    s = logits.sigmoid() if options is DEEPSEEK else logits.softmax(-1)
    bias = 0 if layer.routing_bias is None else layer.routing_bias
    load = reference.moe.chosen(s, layer.top_k, bias).sum(0)
    expected = reference.switch_loss(s / s.sum(-1, keepdim=True), load)
    for loss in (calls.switch_loss, layer(x, mask, return_routing=True)[1].switch_loss):
        both = [
            torch.autograd.grad(t, layer.router_weight, retain_graph=True) for t in (loss, expected)
        ]
        assert_close(loss, expected)
        assert_close(both[0][0], both[1][0])


def test_switch_loss_pushes_against_a_collapse_that_the_kl_misses():
    layer, x = shmoe.SwitchMoE(1, 4, 8, gate="switch"), torch.ones(50, 1)
    with torch.no_grad():
        layer.router_weight.zero_()[3] = 0.01
    with shmoe.collect_routing() as calls:
        layer(x)
    assert next(iter(calls)).counts[3] == 50
    kl, switch = (
        torch.autograd.grad(loss, layer.router_weight, retain_graph=True)[0][3]
        for loss in (calls.balance_loss, calls.switch_loss)
    )
    assert calls.balance_loss < 1e-5
    assert kl < 0.01 < 0.8 < switch


def test_the_defaults_keep_the_state_dict():
    layer = shmoe.SwitchMoE(4, 4, 2)
    assert list(layer.state_dict()) == ["router_weight", "gate_up_proj", "down_proj"]
    assert layer.routing_bias is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "sigmoid"}, "score='sigmoid' needs gate='switch'"),
        ({"score": "sigmoid", "gate": "soft"}, "gate='soft' is defined on a softmax"),
        ({"score": "tanh"}, "score is 'tanh'"),
        ({"bias_rate": 0.1, "gate": "soft"}, "bias_rate steers"),
        ({"bias_rate": -1}, "bias_rate is -1"),
        ({"bias_rate": math.nan}, "bias_rate is nan"),
        ({"route_scale": 0}, "route_scale is 0"),
        ({"route_scale": "2"}, "route_scale is '2'"),
        ({"d_shared": 2.5}, "d_shared is 2.5"),
        ({"shared_gate": True}, "d_shared is 0"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shmoe.SwitchMoE(4, 4, 2, **options)
