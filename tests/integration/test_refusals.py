"""Bad arguments never reach a kernel, and backends fall back only under "auto"."""

import sys
import types
import warnings

import pytest
import torch

import shmoe
from shmoe.ops import backends
from shmoe_kernels.native import loader
from shmoe_kernels.native.rollout import weight_shapes
from tests.parity import assert_close

OPS = torch.ops.shmoe


def valid_calls():
    x, weights = torch.randn(6, 8), [w.detach() for w in shmoe.SwitchMoE(8, 5, 3).parameters()]
    mask = torch.ones(6, dtype=torch.bool)
    _, *routed = OPS.moe(x, *weights, mask, False, "native")
    attention = [torch.randn(2, 3, 8), torch.randn(2, 5, 16), torch.ones(2, 5, dtype=torch.bool)]
    decoder = [torch.randn(shape) for shape in weight_shapes(8, 6).values()]
    slots = [torch.randint(3, (6, 2)), torch.rand(6, 2), *weights[1:]]
    _, *grouped = OPS.experts(x, *slots, torch.float32, True, "native")
    settings = [True, 2, True, torch.float32, True, "native"]
    _, *mixed = OPS.mixture(x, *weights, mask, *settings)
    return {
        "experts": [x, *slots, torch.float32, True, "native"],
        "experts_backward": [x, x, *slots, *grouped, [True] * 4, "native"],
        "mixture": [x, *weights, mask, *settings],
        "mixture_backward": [x, mixed[0], x, *weights, *mixed, *settings[:3], [True] * 4, "native"],
        "moe": [x, *weights, mask, False, "native"],
        "moe_backward": [x, routed[0], x, *weights, *routed, False, [True] * 4, "native"],
        "hurdle_nll": [*torch.ones(4, 6), mask, torch.ones(6), True, "native"],
        "attention": [*attention, 2],
        "attention_backward": [attention[0], *attention, 2],
        "rollout": [*attention, *torch.ones(2, 2), torch.ones(2, 3), decoder, 2, 6],
    }


@pytest.mark.parametrize("op", list(valid_calls()))
@pytest.mark.parametrize(
    "spoil",
    [lambda t: t[..., :-1], lambda t: t[:-1], lambda t: t[None], lambda t: t.to(torch.int16)],
    ids=["narrower", "shorter", "rank", "type"],
)
def test_each_tensor_of_each_op_is_checked(op, spoil):
    arguments = valid_calls()[op]
    getattr(OPS, op)(*arguments)
    for i, value in enumerate(arguments):
        if isinstance(value, torch.Tensor):
            with pytest.raises((ValueError, TypeError), match=r"has (shape|type)|multiple of"):
                getattr(OPS, op)(*arguments[:i], spoil(value), *arguments[i + 1 :])


@pytest.mark.parametrize("op", list(valid_calls()))
def test_an_op_refuses_mixed_devices(op):
    first, second, *rest = valid_calls()[op]
    with pytest.raises(ValueError, match="is on"):
        getattr(OPS, op)(first, second.to("meta"), *rest)


@pytest.mark.parametrize(
    ("op", "counts_at", "slots"),
    [("moe_backward", 8, 6), ("mixture_backward", 8, 12), ("experts_backward", 6, 12)],
)
@pytest.mark.parametrize("forgery", ["count", "negative count", "slot", "negative slot"])
def test_a_forged_routing_is_refused(op, counts_at, slots, forgery):
    arguments = valid_calls()[op]
    too_large = slots + 1 if forgery == "count" else slots
    arguments[counts_at + ("slot" in forgery)][0] = -1 if "negative" in forgery else too_large
    with pytest.raises(ValueError, match="do not describe 6 tokens"):
        getattr(OPS, op)(*arguments)


@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        (torch.ones(4, 96), None, "x has last dimension 96, but this SwitchMoE has d_model=8"),
        (torch.ones(()), None, "x has no dimensions"),
        (torch.ones(4, 8).double(), None, "x has type torch.float64"),
        (torch.ones(4, 8, device="meta"), None, "x is on meta"),
        (torch.ones(4, 8), torch.ones(4), "mask has type torch.float32"),
        (torch.ones(2, 3, 8), torch.ones(3, 2, dtype=bool), r"mask has shape \[3, 2\]"),
    ],
)
def test_the_layer_names_a_bad_input(x, mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shmoe.SwitchMoE(8, 8, 2)(x, mask)


@pytest.mark.parametrize(
    "option",
    [
        {"num_experts": 0},
        {"d_hidden": 2.5},
        {"gate": "top2"},
        {"backend": "gpu"},
        {"top_k": 0},
        {"top_k": 3},
    ],
)
def test_the_layer_names_a_bad_setting(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} is"):
        shmoe.SwitchMoE(**{"d_model": 8, "d_hidden": 8, "num_experts": 2, **option})


def test_a_named_backend_never_falls_back():
    with pytest.raises(shmoe.BackendError, match="no float64"):
        shmoe.SwitchMoE(8, 8, 2, backend="native").double()(torch.ones(3, 8).double())


@pytest.fixture
def forgetful(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(backends, "_triton_failed", set())
    backends._missing.cache_clear()
    yield
    backends._missing.cache_clear()


def assert_warns_once_then_works(named, message):
    layer, x = shmoe.SwitchMoE(8, 8, 2, backend="torch"), torch.randn(5, 8)
    expected, layer.backend = layer(x), "auto"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_close(layer(x), expected, 0)
    assert [message in str(w.message) for w in caught] == [True]
    layer.backend = named
    with pytest.raises(shmoe.BackendError, match=message):
        layer(x)


def test_without_the_native_core(forgetful, monkeypatch):
    def missing():
        raise OSError("its C++ core was not built")

    monkeypatch.setattr(loader, "core", missing)
    assert_warns_once_then_works("native", "was not built")


@pytest.mark.parametrize("version", ["3.2.0", "3.5.1+git1234"])
def test_with_an_old_triton(forgetful, monkeypatch, version):
    monkeypatch.setitem(sys.modules, "triton", types.SimpleNamespace(__version__=version))
    monkeypatch.delitem(sys.modules, "shmoe_kernels.triton", raising=False)
    monkeypatch.setattr(backends, "_module", backends._module.__wrapped__)
    monkeypatch.setitem(backends.FASTEST, "cpu", "triton")
    assert_warns_once_then_works("triton", "need Triton 3.6 or later")
