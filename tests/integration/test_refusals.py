"""Bad arguments never reach a kernel, and backends fall back only under "auto"."""

import sys
import types
import warnings
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

import shmoe
from shmoe.ops import backends, mixture, operation
from shmoe.ops.description import Described
from shmoe_kernels.call import Backward, Choices
from shmoe_kernels.formats import INT8, Matrices
from shmoe_kernels.interface import weight_shapes
from shmoe_kernels.native import loader
from tests.model.helpers import make_batch, make_model
from tests.parity import assert_close

OPS = torch.ops.shmoe


def both_passes(call):
    """The arguments of `mix` and of `mix_backward`."""
    y, probs, *saved = mixture.run(call, "native", "pre-activations")
    described = Described(call, "pre-activations", "native")
    backward = described._replace(back=Backward(y, probs, probs, *saved))
    return list(described.flatten()), [*backward.flatten(), [True] * 2 + [False] * 4]


@torch.no_grad()
def valid_calls():
    x, mask = torch.randn(6, 8), torch.ones(6, dtype=torch.bool)
    layer = shmoe.SwitchMoE(8, 5, 3, top_k=2, gate="switch", score="sigmoid").requires_grad_(False)
    routed, weights = layer._call(x, mask), list(layer.parameters())
    index, slots = torch.randint(3, (6, 2)), torch.rand(6, 2)
    w_in, w_out = (
        Matrices(w.to(torch.int8), INT8, w[..., :1].clone(), w[..., 0].clone()) for w in weights[1:]
    )
    chosen = replace(routed, routing=Choices(slots, index), w_in=w_in, w_out=w_out)
    attention = [torch.randn(2, 3, 8), torch.randn(2, 5, 16), torch.ones(2, 5, dtype=torch.bool)]
    decoder = [torch.randn(shape) for shape in weight_shapes(8, 6).values()]
    return {
        **dict(zip(("mix routed", "mix_backward routed"), both_passes(routed), strict=True)),
        **dict(zip(("mix chosen", "mix_backward chosen"), both_passes(chosen), strict=True)),
        "experts": [x, index, slots, *weights[1:], torch.float32, True, "native"],
        "mixture": [x, *weights, mask, True, 2, True, torch.float32, True, "native"],
        "moe": [x, *weights, mask, False, "native"],
        "nll": [*torch.ones(5, 6), mask, torch.ones(6), "hurdle", True, [True] * 4, "native"],
        "hurdle_counts": [*torch.ones(3, 6), torch.rand(2, 6), False, "native"],
        "attention": [*attention, 2],
        "attention_backward": [attention[0], *attention, 2],
        "rollout": [*attention, *torch.ones(2, 2), torch.ones(2, 3), decoder, 2, 6],
    }


def with_each_tensor(op, spoil):
    """Calls of the op with one tensor spoilt, after one that is not."""
    function, (leaves, tree) = getattr(OPS, op.split()[0]), tree_flatten(valid_calls()[op])
    function(*tree_unflatten(leaves, tree))
    for i, leaf in enumerate(leaves):
        if isinstance(leaf, torch.Tensor):
            yield partial(
                function, *tree_unflatten([*leaves[:i], spoil(leaf), *leaves[i + 1 :]], tree)
            )


each_op = pytest.mark.parametrize("op", list(valid_calls()))


@each_op
@pytest.mark.parametrize(
    "spoil",
    [lambda t: t[..., :-1], lambda t: t[:-1], lambda t: t[None], lambda t: t.to(torch.int16)],
    ids=["narrower", "shorter", "rank", "type"],
)
def test_each_tensor_of_each_op_is_checked(op, spoil):
    for i, call in enumerate(with_each_tensor(op, spoil)):
        if (op, i, spoil(torch.ones(2, 2)).shape) == ("hurdle_counts", 3, (1, 2)):
            continue  # any number of draws will do
        if op == "nll" and spoil(torch.ones(2)).shape == (1, 2):
            continue  # which broadcasts
        with pytest.raises(
            (ValueError, TypeError), match=r"has (shape|type|last)|multiple of|not broadcast"
        ):
            call()


@each_op
def test_an_op_refuses_mixed_devices(op):
    for call in with_each_tensor(op, lambda t: t.to("meta")):
        with pytest.raises(ValueError, match="is on"):
            call()


def with_storage(tensor, missing, strided=False):
    """A copy whose storage has lost so many bytes, or all."""
    wide = torch.stack([tensor] * (1 + strided), -1)
    copy = torch.cat([wide, wide])[len(wide) :][..., -1]  # it ends where its storage does
    storage = copy.untyped_storage()
    storage.resize_(storage.nbytes() - missing if missing else 0)
    return copy


@each_op
@pytest.mark.parametrize(("missing", "strided"), [(None, False), (1, False), (1, True)])
def test_no_freed_or_short_storage_reaches_a_kernel(op, missing, strided):
    for call in with_each_tensor(op, partial(with_storage, missing=missing, strided=strided)):
        with pytest.raises(
            RuntimeError, match=r"bytes of storage, but has|out of bounds for storage"
        ):
            call()


@pytest.mark.parametrize("before", ["forward", "backward"])
def test_nor_do_the_networks_freed_weights(before):
    for name, _ in make_model().named_parameters():
        if not name.endswith(("proj", "router_weight", "query.weight", "ff_in.weight")):
            continue
        model = make_model()
        batch, free = make_batch(model.config), model.get_parameter(name).untyped_storage().resize_
        loss = model(batch).raw.sum()
        free(0)
        with pytest.raises(RuntimeError, match="bytes of storage, but has 0"):
            model(batch) if before == "forward" else loss.backward()


@pytest.mark.parametrize("op", ["mix_backward routed", "mix_backward chosen"])
@pytest.mark.parametrize("forgery", ["count", "negative count", "slot", "negative slot"])
def test_a_forged_routing_is_refused(op, forgery):
    arguments = valid_calls()[op]
    back = Described.unflatten(*arguments[:2]).back
    too_large = 13 if forgery == "count" else 12
    (back.order if "slot" in forgery else back.counts)[0] = (
        -1 if "negative" in forgery else too_large
    )
    with pytest.raises(ValueError, match="do not describe 6 tokens"):
        OPS.mix_backward(*arguments)


@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        (torch.ones(4, 96), None, "x has last dimension 96, but the experts have d_model=8"),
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
    monkeypatch.setattr(backends, "_failed", set())
    monkeypatch.setattr(operation, "_kernels", {})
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
