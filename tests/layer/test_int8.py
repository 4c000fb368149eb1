"""torchao's int8 experts against the reference on their dequantised weights."""

import random

import pytest
import torch

import shmoe
from shmoe.ops.description import Described
from shmoe.ops.mixture import mix
from shmoe_kernels.call import Call, Choices
from shmoe_kernels.formats import INT8
from tests.conftest import BUILDS
from tests.int8 import ao, int8_config, quantised
from tests.layer.test_formulas import BIASES, random_activation
from tests.layer.test_grouped_experts import NATIVE
from tests.parity import BOUNDS, assert_close
from tests.quantized import QuantizedProblem

pytestmark = pytest.mark.usefixtures("poisoned_memory")

INTEGER_BUILDS = [f"native-{name}" for name in BUILDS if name.endswith(("vnni", "dot", "bf16"))]
each_integer_build = pytest.mark.parametrize("backend", INTEGER_BUILDS, indirect=True)


class Int8Problem(QuantizedProblem):
    def quantise(self, config=None, transposed=False):
        self.stored, config = [], config or int8_config()
        for name in ("w_in", "w_out"):
            weights = getattr(self, name) * (0.25 + torch.rand_like(getattr(self, name)[..., :1]))
            stored = quantised(weights.mT.contiguous() if transposed else weights, config)
            values = stored.dequantize(torch.float32)
            setattr(self, name, values.mT if transposed else values)
            self.stored.append(INT8.unpack(stored).mT if transposed else stored)
        return self


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("shape", [(30, 33, 47, 3, 2), (2, 272, 130, 3, 2)], ids=str)
def test_output_and_gradients(backend, dtype, shape):
    Int8Problem(backend, *shape, dtype).quantise().check()


def test_one_scale_for_the_whole_tensor(backend):
    Int8Problem(backend, 9, 16, 24, 3, 2).quantise(int8_config(granularity=ao.PerTensor())).check()


def random_problem(rng, backend, sizes, dynamic=False):
    """Give it several tokens: a lone weight's gradient is one sum, which may all but cancel."""
    dtype = torch.bfloat16 if dynamic else rng.choice([torch.float32, torch.bfloat16])
    problem = Int8Problem(backend, *sizes, dtype, random_activation(rng, clamps=False))
    problem.add_biases(*(name for name in BIASES if rng.random() < 0.5))
    return problem.quantise(int8_config(dynamic), transposed=not dynamic and rng.random() < 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas(backend, seed):
    rng = random.Random(seed)
    sizes = rng.choice([5, 40]), rng.randint(2, 80), rng.randint(2, 80), 2, 2
    random_problem(rng, backend, sizes).check()


@pytest.mark.parametrize("seed", range(12))
def test_large_native_experts_on_any_threads(set_threads, seed):
    rng = random.Random(seed)
    set_threads(rng.choice([1, 2, 5]))
    sizes = rng.choice([1, 7, 70, 600]), rng.choice([300, 1100]), rng.randint(260, 600), 2, 2
    random_problem(rng, NATIVE, sizes).check()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("d", [64, 65])  # 65 is no whole number of words
def test_dynamic_activations_keep_the_types_bound(backend, dtype, d):
    Int8Problem(backend, 40, d, 48, 3, 2, dtype).quantise(int8_config(dynamic=True)).check()


@each_integer_build
@pytest.mark.parametrize("seed", range(10))
def test_integer_dot_products_on_any_threads(backend, set_threads, seed):
    rng = random.Random(seed)
    sizes = rng.choice([5, 12, 20, 70, 600]), 4 * rng.randint(1, 130), 4 * rng.randint(1, 130), 2, 2
    problem = random_problem(rng, backend, sizes, dynamic=True)
    set_threads(1)
    y = problem.check()["y"]
    set_threads(5)
    assert torch.equal(y, problem.actual()["y"])


@each_integer_build
@pytest.mark.parametrize("n", [3, 50])
def test_each_token_is_rounded_on_its_own_scale(backend, n):
    def rounded(rows):
        scale = rows.abs().amax(1, keepdim=True) / 127
        return (rows / scale).round() * scale

    problem = Int8Problem(backend, n, 64, 96, 1, 1, torch.bfloat16, "relu2")
    problem.quantise(int8_config(dynamic=True))
    problem.index[:], problem.weights[:] = 0, 1
    problem.x[:, 0] = 127  # an outlier, which makes the rounding plain to see
    problem.x *= 2.0 ** torch.linspace(-20, 20, n).round()[:, None]
    hidden = (rounded(problem.x.double()) @ problem.w_in[0].double().T).relu().square()
    expected = rounded(hidden) @ problem.w_out[0].double().T
    sizes = expected.abs().amax(1, keepdim=True)
    assert_close(problem.actual()["y"] / sizes, expected / sizes, 2**-7)


@each_integer_build
@pytest.mark.parametrize("n", [4, 50])
def test_a_zero_or_non_finite_token_stays_in_its_row(backend, n):
    problem = Int8Problem(backend, n, 32, 32, 1, 1, torch.bfloat16).quantise(
        int8_config(dynamic=True)
    )
    problem.index[:], problem.x[0], problem.x[1, 5], problem.x[2, 9] = 0, 0, torch.nan, torch.inf
    y = problem.actual()["y"]
    assert (y[0].any(), y[1:3].isnan().all()) == (False, True)
    assert_close(y[3:], problem.expected()["y"][3:], BOUNDS[torch.bfloat16])


def test_opcheck():
    problem = Int8Problem(NATIVE, 4, 8, 12, 2, 2).quantise(transposed=True)
    choices = Choices(problem.weights, problem.index)
    call = Call(
        problem.x.requires_grad_(), choices, *problem.stored, shmoe.Activation(), torch.float32
    )
    torch.library.opcheck(mix, Described(call, "pre-activations", "native").flatten())


def test_the_weights_are_not_widened():
    problem = Int8Problem(NATIVE, 4, 64, 48, 8, 2).quantise()
    with torch.profiler.profile(record_shapes=True) as profile:
        problem.actual()
    copied = [e.input_shapes[0] for e in profile.events() if e.name in ("aten::copy_", "aten::mul")]
    assert [shape for shape in copied if shape[-2:] in ([96, 64], [64, 48])] == []


@pytest.mark.parametrize(
    ("store", "message"),
    [
        (lambda w: quantised(w, int8_config(granularity=ao.PerGroup(8))), "scales for groups"),
        (
            lambda w: ao.Int8Tensor.from_hp(w + 1, ao.PerRow(), ao.MappingType.ASYMMETRIC),
            "zero points",
        ),
        (lambda w: ao.Int8Tensor.from_hp(w, ao.PerRow(), act_pre_scale=w[0, 0]), "fixed scales"),
        (lambda w: ao.Float8Tensor.from_hp(w), "one projection in int8 and the other in fp8"),
        (lambda w: w, "one projection quantised and the other not"),
    ],
)
def test_a_format_that_we_lack_is_refused_by_name(store, message):
    problem = Int8Problem(NATIVE, 4, 16, 16, 2, 1).quantise()
    problem.stored[1] = store(problem.w_out)
    with pytest.raises(TypeError, match=message):
        problem.actual()
