"""Experts in MXFP4, int4 and FP8 against the reference on their dequantised weights."""

import random

import pytest
import torch

import shmoe
from shmoe.ops import mixture
from shmoe.ops.quantize import in_format
from shmoe_kernels.call import Call, Choices
from shmoe_kernels.formats import FP8, Int4
from tests.conftest import NATIVE_BUILDS
from tests.layer.test_formulas import BIASES, random_activation
from tests.layer.test_grouped_experts import NATIVE
from tests.parity import BOUNDS, assert_close
from tests.quantized import KINDS, QuantizedProblem, format_of

pytestmark = pytest.mark.usefixtures("poisoned_memory")
each_build = pytest.mark.parametrize("backend", NATIVE_BUILDS, indirect=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "sizes"),
    [
        (torch.float32, (30, 96, 32, 3, 2)),
        (torch.float32, (1, 160, 288, 9, 2)),  # lone slots, and rows that end within a cache line
        (torch.bfloat16, (40, 288, 96, 2, 2)),  # pre-activations are kept
        (torch.float16, (3, 64, 160, 3, 1)),
    ],
    ids=str,
)
def test_output_and_gradients(backend, kind, dtype, sizes):
    QuantizedProblem(backend, *sizes, dtype).store(format_of(kind)).check()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("format", "d", "h"),
    [
        (FP8((1, 0)), 33, 47),
        (FP8((32, 32)), 80, 48),  # the last blocks are short
        (FP8((32, 32)), 70, 21),  # and the ups begin within one
        (FP8((5, 12)), 30, 20),
        (FP8((0, 0)), 40, 24),
        (Int4((1, 0)), 40, 24),
        (Int4((1, 8)), 40, 24),
        (Int4((1, 96)), 192, 96),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_any_groups_and_layout(backend, format, d, h, transposed):
    problem = QuantizedProblem(backend, 12, d, h, 3, 2).add_biases(*BIASES)
    problem.store(format, transposed).check()


def random_problem(rng, backend, rounds=False):
    kind = rng.choice(KINDS[:2] if rounds else KINDS)
    dtype = torch.bfloat16 if rounds else rng.choice(list(BOUNDS)[1:])
    sizes = rng.choice([3, 6, 12, 30, 400]), 32 * rng.randint(1, 20), 32 * rng.randint(1, 20), 2, 2
    problem = QuantizedProblem(backend, *sizes, dtype, random_activation(rng, clamps=False))
    problem.add_biases(*(name for name in BIASES if rng.random() < 0.5))
    return problem.store(format_of(kind, rounds, rng.choice([None, 32])))


@each_build
@pytest.mark.parametrize("seed", range(16))
def test_random_problems_keep_their_bits_on_any_threads(backend, set_threads, seed):
    problem = random_problem(random.Random(seed), backend, rounds=seed % 4 == 0)
    set_threads(1)
    y = problem.check()["y"]
    set_threads(5)
    assert torch.equal(y, problem.actual()["y"])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 20])
def test_gpt_osss_width_and_formula(kind, n):
    activation = shmoe.Activation("silu", limit=7, alpha=1.702, offset=1, interleaved=True)
    problem = QuantizedProblem(NATIVE, n, 2880, 96, 2, 2, torch.bfloat16, activation)
    problem.add_biases(*BIASES).store(format_of(kind)).check()


def first_projection(backend, weights, dtype, n):
    """weights [1, h, d] times the identity, n tokens at a time, as a pass keeps it."""

    _, h, d = weights.shape
    second = in_format(torch.zeros(1, d, h), weights.format)
    matrices = (w.to(backend.device).matrices() for w in (weights, second))
    experts, found = (*matrices, shmoe.Activation("relu2", gated=False), dtype), []
    for x in torch.eye(d, dtype=dtype, device=backend.device).split(n):
        slots = Choices(torch.ones_like(x[:, :1]).float(), torch.zeros_like(x[:, :1]).long())
        found.append(mixture.run(Call(x, slots, *experts), backend.name, "pre-activations").kept)
    return torch.cat(found).T.cpu().double()


def every_code(kind):
    """A row for each of some scales. In FP8, a row of its own for each NaN."""
    if kind == "fp8":
        codes = torch.arange(256, dtype=torch.uint8).view(8, 32)
        codes = torch.cat([codes, codes.masked_fill(codes % 128 == 127, 0)]).repeat(4, 1)
        scales = torch.tensor([1, 2.0**-100, 0.3, 2.0**118]).repeat_interleave(16)
    else:
        codes = (torch.arange(16) % 8 * 0x22 + 0x10).to(torch.uint8).repeat(32, 1)
        exponents = torch.tensor([127] * 16 + [2, 3, 4, 60, 200, 251, 252, 255] * 2)
        powers = 2.0 ** (exponents.clamp(4, 250) - 127) * torch.tensor([1.0, -1.25]).repeat(16)
        scales = exponents.to(torch.uint8) if kind == "mxfp4" else powers.bfloat16()
    layout = format_of(kind).name, False, 3
    return shmoe.QuantizedTensor(codes[None], scales.view(1, -1, 1), layout, torch.float32)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_every_code_at_extreme_scales(backend, kind, dtype):
    weights = every_code(kind)
    expected = weights.dequantize()[0].double()
    is_nan = expected.isnan().any(1)
    for n in (32,) if backend.name == "triton" else (1, 32):
        actual = first_projection(backend, weights, dtype, n)
        assert actual[is_nan].isnan().all()
        bound = 2**-7 if dtype == torch.bfloat16 else 2**-22
        torch.testing.assert_close(actual[~is_nan], expected[~is_nan], rtol=bound, atol=0)


@each_build
@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize("rounds", [False, True])
@pytest.mark.parametrize("n", [4, 50])
def test_tokens_of_any_size_stay_in_their_rows(backend, kind, rounds, n):
    problem = QuantizedProblem(backend, n, 64, 32, 1, 1, torch.bfloat16, "relu2")
    problem.store(format_of(kind, rounds))
    problem.x *= 2.0 ** torch.linspace(-20, 20, n).round()[:, None]
    problem.index[:], problem.x[0], problem.x[1, 5] = 0, 0, torch.nan
    actual, expected = problem.actual()["y"], problem.expected()["y"][2:]
    assert (actual[0].any(), actual[1].isnan().all()) == (False, True)
    sizes = expected.abs().amax(1, keepdim=True)
    assert_close(actual[2:] / sizes, expected / sizes, BOUNDS[torch.bfloat16])


@pytest.mark.parametrize("kind", KINDS)
def test_the_weights_are_not_widened(kind):
    problem = QuantizedProblem(NATIVE, 4, 64, 96, 8, 2).store(format_of(kind))
    with torch.profiler.profile() as profile:
        problem.actual()
    assert not {"aten::mul", "aten::stack", "aten::clone"} & {e.name for e in profile.events()}
