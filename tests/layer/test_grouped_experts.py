import importlib
import itertools
import math
import random

import pytest
import torch

import shmoe
import shmoe_reference as reference
from shmoe_kernels import native
from shmoe_kernels._activation import named
from shmoe_kernels.call import Backward, Call, Choices, Needs
from shmoe_kernels.formats import FLOAT, Matrices
from tests.conftest import NATIVE_BUILDS, Where
from tests.parity import BOUNDS, assert_close, needs_cuda

pytestmark = pytest.mark.usefixtures("poisoned_memory")

NAMES = ("x", "weights", "w_in", "w_out")
NATIVE = Where("native", "cpu")


def plain_call(x, index, weights, w_in, w_out):
    experts = Matrices(w_in, FLOAT), Matrices(w_out, FLOAT), named("swiglu")
    return Call(x, Choices(weights, index), *experts, x.dtype)


def both_passes(kernels, call, dy, needs):
    """y and the gradients, from a backend's own kernels, with no check."""
    tensors, _ = call.flatten()
    y, *saved = kernels.prepare_forward(call, "slots")(tensors)
    return y, kernels.prepare_backward(call, needs)((*tensors, *Backward(dy, None, *saved)))


class Problem:
    """Random slots: some repeat an expert, and some are empty in each of the two ways."""

    def __init__(self, backend, n, d, h, experts, k, dtype=torch.float32, activation="swiglu"):
        self.backend, self.activation = backend, activation
        self.index = torch.randint(-1, experts + 1, (n, k)).to(backend.device)
        self.names, rows = list(NAMES), named(activation).rows(h)
        self.x, self.dy, self.weights, self.w_in, self.w_out = (
            t.to(backend.device, dtype)
            for t in (
                *torch.randn(2, n, d),
                torch.randn(n, k),
                torch.randn(experts, rows, d) / d**0.5,
                torch.randn(experts, d, h) / h**0.5,
            )
        )

    def transpose(self, *names):
        """The same values, as views of matrices that lie the other way."""
        for name in names:
            setattr(self, name, getattr(self, name).mT.contiguous().mT)
        return self

    def add_biases(self, *names):
        for name in names:
            like = self.w_in if name == "gate_up_bias" else self.w_out
            setattr(self, name, torch.randn(like.shape[:2]).to(like))
        self.names += names
        return self

    def add_loras(self, in_rank, out_rank, dtype=None):
        """A rank of 0 is none. The second b lies as peft's does, with the experts side by side."""
        for name, like, rank in (("gate_up", self.w_in, in_rank), ("down", self.w_out, out_rank)):
            if rank:
                experts, outputs, inputs = like.shape
                a = torch.randn(experts, rank, inputs) / inputs**0.5
                b = (torch.randn(outputs, rank, experts) / rank**0.5).permute(2, 0, 1)
                for letter, factor in {
                    "a": a,
                    "b": b if name == "down" else b.contiguous(),
                }.items():
                    setattr(self, f"{name}_{letter}", factor.to(like.device, dtype or self.x.dtype))
                    self.names.append(f"{name}_{letter}")
        return self

    def _results(self, function, move, needs, **options):
        needs = needs or [True] * len(self.names)
        leaves = {
            name: move(getattr(self, name)).detach().requires_grad_(needed)
            for name, needed in zip(self.names, needs, strict=True)
        }
        x, *rest = (leaves[name] for name in NAMES)
        options |= {name: leaves[name] for name in self.names[len(NAMES) :]}
        for name, scaling in {"gate_up": 0.75, "down": -1.5}.items():
            if f"{name}_a" in options:
                options[f"{name}_lora"] = (
                    options.pop(f"{name}_a"),
                    options.pop(f"{name}_b"),
                    scaling,
                )
        y = function(x, self.index.to(x.device), *rest, activation=self.activation, **options)
        if any(needs):
            y.backward(self.dy.to(y))
        return {"y": y, **{name: t.grad for name, t in leaves.items() if t.requires_grad}}

    def actual(self, needs=None):
        return self._results(shmoe.grouped_experts, lambda t: t, needs, backend=self.backend.name)

    def expected(self, needs=None):
        return self._results(reference.grouped_experts, lambda t: t.cpu().double(), needs)

    def check(self, needs=None):
        actual, expected = self.actual(needs), self.expected(needs)
        assert all(actual[name].dtype == getattr(self, name, self.x).dtype for name in actual)
        assert_close(actual, expected, BOUNDS[self.x.dtype])
        return actual


@pytest.mark.parametrize("activation", ["swiglu", "gelu"])
@pytest.mark.parametrize(
    "shape",
    [
        (50, 32, 48, 4, 2),
        (33, 19, 21, 3, 1),  # no adding
        (0, 16, 16, 2, 3),
        (1, 40, 24, 5, 4),  # dot products
        (7, 1, 1, 1, 3),  # more slots than experts
        (20, 272, 24, 2, 2),  # pre-activations are kept
        (9, 8, 600, 2, 2),  # several chunks and splits of h
    ],
    ids=str,
)
def test_output_and_gradients(backend, shape, activation):
    Problem(backend, *shape, activation=activation).check()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("shape", [(40, 33, 47, 3, 2), (3, 272, 130, 3, 2)], ids=str)
def test_half_types_beside_float32_weights(backend, dtype, shape):
    problem = Problem(backend, *shape, dtype)
    problem.weights = problem.weights.float()
    problem.check()


def test_float64():
    Problem(Where("auto", "cpu"), 30, 12, 20, 3, 2, torch.float64).check()


@pytest.mark.parametrize("needs", list(itertools.product([False, True], repeat=4))[:-1])
def test_any_subset_of_gradients(backend, needs):
    Problem(backend, 10, 16, 16, 2, 2).check(needs)


def test_repeats_zero_weights_and_empty_slots(backend):
    problem = Problem(backend, 5, 16, 24, 4, 3)
    index = [[1, 1, 1], [-1, 4, -1], [0, 4, 2], [2, 1, 0], [-1, -1, 0]]
    problem.index = torch.tensor(index, dtype=torch.int32, device=backend.device)
    problem.weights[3] = 0
    empty = (problem.index < 0) | (problem.index == 4)
    problem.weights[empty] = math.nan
    results = problem.check()
    assert not results["y"][[1, 3]].any()
    assert torch.equal(results["weights"] == 0, empty)  # a zero weight still has its gradient
    assert not results["w_in"][3].any()

    problem.x[1] = problem.dy[1] = problem.w_in[3] = problem.w_out[3] = math.nan  # never used
    assert all(map(torch.equal, results.values(), problem.actual().values()))


@pytest.mark.parametrize("value", [-2, 4, 2**32, -(2**63)])
def test_an_unknown_expert_raises_on_the_cpu(backend, value):
    if backend.device != "cpu":
        pytest.skip("a GPU gives NaN, since raising would take a sync")
    problem = Problem(backend, 6, 8, 8, 3, 2)
    problem.index[4, 1] = value
    for training in (False, True):
        with pytest.raises(ValueError, match=rf"index\[4, 1\] is {value}, .* from 0 to 2"):
            problem.actual((training,) * 4)


@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
@pytest.mark.parametrize(("d", "k"), [(16, 1), (16, 2), (80, 2)])
def test_the_gpu_backends_give_an_unknown_expert_nan(backend, d, k):
    problem, bad = Problem(backend, 6, d, 8, 3, k), torch.tensor([0, 1, 0, 0, 1, 1]).bool()
    problem.index[bad, -1] = torch.tensor([-2, 4, 2**32], device=backend.device)
    kernels = importlib.import_module(f"shmoe_kernels.{backend.name}")
    call = plain_call(problem.x, problem.index, problem.weights, problem.w_in, problem.w_out)
    y, (dx, dweights, *others) = both_passes(kernels, call, problem.dy, Needs(*[True] * 4))
    for rows in (y, dx, dweights[:, -1:]):
        assert torch.equal(rows.isnan().cpu(), bad[:, None].expand_as(rows))
    assert all(grad.isfinite().all() for grad in others[:2])


@needs_cuda
def test_no_sync_on_a_gpu():
    problem = Problem(Where("triton", "cuda"), 100, 32, 48, 4, 2)
    expected = problem.check()
    torch.cuda.set_sync_debug_mode("error")
    try:
        actual = problem.actual()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_close(actual, expected, 0)


def test_strided_tensors_and_autocast(backend):
    problem = Problem(backend, 20, 12, 20, 3, 2)
    for name in (*NAMES, "index"):
        setattr(problem, name, getattr(problem, name).mT.contiguous().mT)
    expected = problem.check()
    with torch.autocast(backend.device, torch.float16):
        actual = problem.actual()
    assert [t.dtype for t in actual.values()] == [torch.float16] + [torch.float32] * 4
    assert_close(actual, expected, BOUNDS[torch.float16])


@pytest.mark.parametrize("seed", range(24))
def test_native_on_random_shapes_and_threads(set_threads, seed):
    rng = random.Random(seed)
    n = rng.choice([1, 2, 5, 17, 60, 400])
    sizes = n, rng.randint(1, 600), rng.randint(1, 400), rng.randint(1, 9), rng.randint(1, 4)
    dtype = rng.choice([torch.float32, torch.float16, torch.bfloat16])
    problem = Problem(NATIVE, *sizes, dtype, rng.choice(["swiglu", "gelu"]))
    set_threads(rng.choice([2, 3, 7, 16]))
    y = problem.check()["y"]
    set_threads(1)
    assert torch.equal(problem.actual((False,) * 4)["y"], y)


@pytest.mark.parametrize("collapsed", [False, True])
def test_native_with_more_slots_than_one_wave(set_threads, collapsed):
    set_threads(3)
    problem = Problem(NATIVE, 700, 4096, 4, 5, 4)
    if collapsed:  # one expert alone has more
        problem.index[:, 1:] = 2
    problem.check()


@pytest.mark.parametrize("backend", NATIVE_BUILDS, indirect=True)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_native_widens_and_rounds_every_half_value_as_torch_does(backend, dtype):
    # The gate is 32 and silu(32) = 32 in float32, so with up = 1 / 32 the activation is exactly 1.
    values = torch.arange(-(2**15), 2**15).short().view(dtype)
    x, w_in = torch.zeros(1, len(values)), torch.zeros(1, 2, len(values), dtype=dtype)
    x[0, 0], w_in[0, :, 0] = 1, torch.tensor([32, 1 / 32])
    slots = torch.zeros(1, 1).long(), torch.ones(1, 1)
    call, needs = (
        plain_call(x, *slots, w_in, values.view(1, -1, 1)),
        Needs(False, False, False, True),
    )
    y, _ = both_passes(native, call, x, needs)
    torch.testing.assert_close(y[0], values.float(), rtol=0, atol=0, equal_nan=True)

    halfway = (values.float() + values.float().roll(1)) / 2
    for dy in (halfway, halfway * (1 + 2**-20), halfway * (1 - 2**-20), 1.01 * values.float()):
        dw_out = both_passes(native, call, dy[None], needs)[1][3]
        torch.testing.assert_close(dw_out.flatten(), dy.to(dtype), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("dtype", "cast"), [(torch.bfloat16, False), (torch.float16, False), (torch.float32, True)]
)
def test_native_copies_no_weights(dtype, cast):
    layer = shmoe.SwitchMoE(256, 256, 64, top_k=2, backend="native", dtype=dtype)
    with torch.autocast("cpu", enabled=cast), torch.profiler.profile(profile_memory=True) as run:
        layer(torch.randn(1, 256, dtype=dtype))
    largest = max(event.cpu_memory_usage for event in run.events())
    assert 0 < largest < layer.down_proj.nbytes / 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"index": torch.zeros(6, 2)}, "index has type torch.float32"),
        ({"index": torch.zeros(6).long()}, r"index has shape \[6\], but must be \[N, k\]"),
        ({"index": torch.zeros(5, 2).long()}, r"index has shape \[5, 2\], but must have \[6, 2\]"),
        ({"index": torch.zeros(6, 0).long()}, "k must be at least 1"),
        ({"index": [[0, 1]] * 6}, "index is a list"),
        ({"weights": torch.ones(6, 3)}, r"weights has shape \[6, 3\]"),
        ({"weights": torch.ones(6, 2).long()}, "weights has type torch.int64"),
        ({"x": torch.ones(6, 9)}, "x has last dimension 9"),
        ({"x": torch.ones(6, 8).half()}, "x has type torch.float16, but the experts have"),
        ({"w_in": torch.ones(3, 4, 8)}, r"gate_up_proj has shape \[3, 4, 8\], .* \[3, 8, 8\]"),
        ({"activation": "gelu"}, r"gate_up_proj has shape \[3, 8, 8\], .* \[3, 4, 8\]"),
        ({"activation": "relu"}, "activation is 'relu'"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    p = Problem(NATIVE, 6, 8, 4, 3, 2)
    vars(p).update(change)
    with pytest.raises((ValueError, TypeError), match=message):
        shmoe.grouped_experts(p.x, p.index, p.weights, p.w_in, p.w_out, activation=p.activation)
