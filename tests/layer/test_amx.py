"""The route that a processor with AMX takes, forced on any."""

import pytest
import torch

import shmoe
from shmoe_kernels.native import amx, loader
from shmoe_kernels.native.builds import Feature
from shmoe_kernels.torch import moe as portable
from tests.layer.test_grouped_experts import NATIVE, Problem
from tests.parity import BOUNDS, assert_close, assert_parity, inputs, run_layer, run_reference

D, H, EXPERTS = amx.LEAST_WIDTH, amx.LEAST_WIDTH + 3, 2
TOKENS = amx.LEAST_GROUP * EXPERTS


@pytest.fixture
def handed_over(monkeypatch):
    """The names of the portable backend's functions that were called."""
    features, calls = loader._features() | Feature.AMX, []
    monkeypatch.setattr(loader, "_features", lambda: features)
    monkeypatch.delenv("SHMOE_ISA", raising=False)

    def noting(function):
        return lambda *a, **k: calls.append(function.__name__) or function(*a, **k)

    for name in ("forward", "backward"):
        monkeypatch.setattr(portable, name, noting(getattr(portable, name)))
    return calls


def make(d=D, h=H, dtype=torch.bfloat16, **options):
    return shmoe.SwitchMoE(d, h, EXPERTS, backend="native", dtype=dtype, **options)


@pytest.mark.parametrize("options", [{}, {"gate": "switch", "top_k": 2, "activation": "gelu"}])
def test_the_layer(handed_over, options):
    layer = make(**options)
    assert_parity(layer, *inputs(layer, TOKENS), torch.rand(TOKENS) < 0.9)
    assert handed_over == ["forward", "backward"]


def test_the_experts_alone(handed_over):
    Problem(NATIVE, TOKENS // 2, D, H, EXPERTS, 2, torch.bfloat16).check()
    assert handed_over == ["forward", "backward"]


def test_the_router_stays_exact_under_autocast(handed_over):
    layer = make(dtype=torch.float32)
    x, dy = inputs(layer, TOKENS)
    with torch.autocast("cpu", torch.bfloat16):
        actual, probs = run_layer(layer, x, dy), layer(x, return_routing=True)[1].probs
    assert handed_over == ["forward", "backward", "forward"]
    assert_close(probs, (x.double() @ layer.router_weight.double().T).softmax(-1))
    assert_close(actual, run_reference(layer, x, dy), BOUNDS[torch.bfloat16])


@pytest.mark.parametrize(
    ("tokens", "options"),
    [(TOKENS - 1, {}), (TOKENS, {"d": D - 1}), (TOKENS, {"dtype": torch.float16})],
)
def test_other_calls_stay_on_the_core(handed_over, tokens, options):
    layer = make(**options)
    assert_parity(layer, *inputs(layer, tokens))
    assert not handed_over


def test_a_build_asked_for_by_name_runs_every_call(handed_over, monkeypatch):
    monkeypatch.setenv("SHMOE_ISA", loader.instruction_set())
    layer = make()
    assert_parity(layer, *inputs(layer, TOKENS))
    assert not handed_over
