"""Every activation, bias and layout of the weights, on every backend."""

import itertools
import math
import pickle
import random

import pytest
import torch

import shmoe
import shmoe_reference as reference
from shmoe import Activation
from shmoe_kernels._activation import FUNCTIONS, NAMED, from_text
from tests.conftest import Where
from tests.layer.test_grouped_experts import NATIVE, Problem
from tests.parity import assert_close, assert_parity, inputs, make_layer

pytestmark = pytest.mark.usefixtures("poisoned_memory")

BIASES, WEIGHTS = ("gate_up_bias", "down_bias"), ("w_in", "w_out")
GPT_OSS = Activation(alpha=1.702, offset=1, limit=0.9, interleaved=True)


def random_activation(rng, clamps=True):
    function, gated = rng.choice(FUNCTIONS), rng.random() < 0.75
    limit = rng.choice([None, 0.6, 1.3]) if clamps else None
    return Activation(
        function,
        gated=gated,
        alpha=rng.choice([1, 1.702]) if function == "silu" else 1,
        offset=rng.choice([0, 1]) * gated,
        limit=limit,
        limit_after=bool(limit) and rng.random() < 0.5,
        interleaved=gated and rng.random() < 0.5,
    )


def random_problem(rng, backend, sizes, dtype):
    """A clamp's gradient jumps, and a half type's rounding would put some units across the jump."""
    problem = Problem(backend, *sizes, dtype, random_activation(rng, dtype.itemsize > 2))
    problem.transpose(*(name for name in WEIGHTS if rng.random() < 0.5))
    return problem.add_biases(*(name for name in BIASES if rng.random() < 0.5))


@pytest.mark.parametrize("name", [name for name in NAMED if name not in ("swiglu", "gelu")])
def test_each_named_activation(backend, name):
    Problem(backend, 20, 19, 21, 2, 2, activation=name).check()


@pytest.mark.parametrize(
    "shape", [(30, 32, 48, 2, 2), (2, 33, 47, 3, 2), (9, 272, 24, 2, 1)], ids=str
)
def test_gpt_oss(backend, shape):
    Problem(backend, *shape, activation=GPT_OSS).transpose(*WEIGHTS).add_biases(*BIASES).check()


@pytest.mark.parametrize("seed", range(8))
def test_random_formulas(backend, seed):
    rng = random.Random(seed)
    sizes = rng.choice([1, 5, 40]), rng.randint(1, 80), rng.randint(1, 80), 2, rng.randint(1, 2)
    problem = random_problem(rng, backend, sizes, rng.choice([torch.float32, torch.bfloat16]))
    problem.check([rng.random() < 0.8 for _ in problem.names])


@pytest.mark.parametrize("seed", range(24))
def test_large_native_experts_on_any_threads(set_threads, seed):
    rng = random.Random(seed)
    set_threads(rng.choice([1, 2, 5]))
    sizes = rng.choice([1, 7, 70, 900]), rng.choice([300, 1100]), rng.randint(260, 600), 2, 2
    problem = random_problem(rng, NATIVE, sizes, rng.choice([torch.float32, torch.bfloat16]))
    if problem.activation.limit:  # among so many units, some lie within rounding of the limit
        problem.w_in, problem.x = (problem.w_in * 64).round() / 64, (problem.x * 4).round() / 4
    problem.check()


@pytest.mark.parametrize("seed", range(4))
def test_float64(seed):
    random_problem(
        random.Random(seed), Where("auto", "cpu"), (20, 7, 5, 3, 2), torch.float64
    ).check()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("d", [32, 272])
def test_clamps_in_half_types(backend, dtype, d):
    """The pre-activations are exact quarters, which no rounding takes across the limit."""
    problem = Problem(backend, 20, d, 24, 2, 2, dtype, GPT_OSS)
    problem.x, problem.w_in = problem.x.round(), (problem.w_in * 4 * (d / 32) ** 0.25).round() / 4
    problem.transpose(*WEIGHTS).add_biases("down_bias").check()


@pytest.mark.parametrize("needs", list(itertools.product([False, True], repeat=2))[1:])
def test_only_biases_learn(backend, needs):
    Problem(backend, 10, 16, 16, 3, 2).add_biases(*BIASES).check((False,) * 4 + needs)


def test_an_idle_experts_bias_is_never_read(backend):
    problem = Problem(backend, 10, 16, 16, 3, 2).add_biases(*BIASES)
    problem.index[problem.index == 1] = -1
    clean = problem.check()
    problem.gate_up_bias[1] = problem.down_bias[1] = math.nan
    assert all(map(torch.equal, clean.values(), problem.actual().values()))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("limit_after", [False, True])
def test_a_clamp_keeps_nan_and_holds_huge_values(backend, function, limit_after):
    activation = Activation(function, limit=3, limit_after=limit_after)
    problem = Problem(backend, 3, 16, 16, 1, 1, activation=activation)
    problem.index[:], problem.x[0, 0], problem.x[1] = 0, math.nan, 1e4 * problem.x[1]
    y = problem.actual()["y"]
    assert y[0].isnan().all()
    assert_close(y[1:], problem.expected()["y"][1:])


def test_transposed_weights_are_not_copied():
    problem = Problem(NATIVE, 4, 64, 48, 8, 2).transpose(*WEIGHTS)
    with torch.profiler.profile(record_shapes=True) as profile:
        found = problem.actual()
    copied = [e.input_shapes[0] for e in profile.events() if e.name == "aten::copy_"]
    assert [shape for shape in copied if len(shape) == 3] == []
    assert found["w_in"].stride() == problem.w_in.stride()


@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
@pytest.mark.parametrize(
    "activation", ["geglu_tanh", "relu2", GPT_OSS], ids=["geglu", "relu2", "oss"]
)
def test_the_layer(backend, gate, activation):
    layer = make_layer(backend, 20, 24, 3, top_k=2, gate=gate, activation=activation)
    x, dy = inputs(layer, 25)
    found = assert_parity(layer, 2 * x, dy)
    with torch.no_grad():  # the second call is a prepared one
        assert_close([layer(2 * x) for _ in range(2)][1], found["y"])


def test_layers_that_differ_only_in_their_activation_share_no_prepared_call():
    x, first, second = (
        torch.randn(2, 8),
        shmoe.SwitchMoE(8, 8, 2),
        shmoe.SwitchMoE(8, 8, 2, activation="geglu"),
    )
    for layer in (first, second):
        expected = layer(x)
        with torch.no_grad():
            assert_close([layer(x) for _ in range(2)][1], expected)


@pytest.mark.parametrize("gate", ["ste", "soft"])
def test_a_wrong_shape_never_runs_another_function(gate):
    layer = shmoe.SwitchMoE(8, 6, 2, gate=gate)
    layer.gate_up_proj = torch.nn.Parameter(torch.ones(2, 6, 8))
    with pytest.raises(ValueError, match=r"has shape \[2, 6, 8\], but must have \[2, 12, 8\]"):
        layer(torch.ones(3, 8))


def test_the_reference_computes_the_textbook_formulas():
    g, up, eye = torch.linspace(-9, 9, 50).double(), torch.linspace(9, -9, 50).double(), torch.eye
    inner = math.sqrt(2 / math.pi) * (g + 0.044715 * g**3)
    held = g.clamp(max=0.9)
    for activation, pre, expected in [
        ("geglu_tanh", torch.cat([g, up]), g * (1 + inner.tanh()) / 2 * up),
        ("relu2", g, g * g * (g > 0)),
        (
            GPT_OSS,
            torch.stack([g, up], 1).flatten(),
            held * (1.702 * held).sigmoid() * (up.clamp(-0.9, 0.9) + 1),
        ),
    ]:
        assert_close(
            reference.expert(pre, eye(len(pre)).double(), eye(50).double(), activation),
            expected,
            1e-12,
        )


@pytest.mark.parametrize("seed", range(10))
def test_an_activation_survives_as_text_and_as_a_pickle(seed):
    activation = random_activation(random.Random(seed))
    assert from_text(activation.text) == pickle.loads(pickle.dumps(activation)) == activation


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"function": "tanh"}, "function is 'tanh', but must be one of 'silu'"),
        ({"limit": 0}, "limit is 0, but must be finite and above 0"),
        ({"offset": math.nan}, "offset is nan"),
        ({"alpha": "2"}, "alpha is '2', but must be a number"),
        ({"gated": 1}, "gated is 1, but must be True or False"),
        ({"function": "gelu", "alpha": 2}, "only 'silu' has one"),
        ({"limit_after": True}, "there is no limit"),
        ({"gated": False, "interleaved": True}, "without a gate there is no up"),
    ],
)
def test_a_formula_without_a_meaning_is_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Activation(**settings)


@pytest.mark.parametrize("name", BIASES)
def test_a_wrong_bias_is_named(name):
    problem = Problem(NATIVE, 4, 8, 6, 2, 1).add_biases(name)
    setattr(problem, name, torch.ones(2, 5))
    with pytest.raises(ValueError, match=rf"{name} has shape \[2, 5\]"):
        problem.actual()
