"""LoRA's factors on each expert's own tokens, against the reference's W + scaling * B A."""

import itertools
import math
import random

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import shmoe
import shmoe_reference as reference
from tests.conftest import Where
from tests.layer.test_grouped_experts import NATIVE, Problem
from tests.parity import BOUNDS, assert_close, inputs, make_layer, twin_of
from tests.quantized import QuantizedProblem, format_of

pytestmark = pytest.mark.usefixtures("poisoned_memory")


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((50, 32, 48, 4, 2), (8, 8)),
        ((33, 19, 21, 3, 1), (3, 5)),  # no adding, and nothing aligned
        ((0, 16, 16, 2, 3), (2, 2)),
        ((1, 40, 24, 5, 4), (4, 1)),  # dot products, and idle experts
        ((20, 272, 24, 2, 2), (2, 0)),  # pre-activations are kept
        ((9, 8, 600, 2, 2), (0, 2)),  # several chunks and splits of h
        ((30, 16, 16, 2, 2), (70, 33)),  # ranks above the widths, in several strips
    ],
    ids=str,
)
def test_output_and_gradients(backend, shape, ranks):
    activation = "gelu" if shape[-1] == 1 else "swiglu"
    Problem(backend, *shape, activation=activation).add_loras(*ranks).check()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("n", [2, 40])
def test_float32_factors_beside_gpt_oss_in_half_types(backend, dtype, n):
    formula = shmoe.Activation(alpha=1.702, offset=1.0, interleaved=True)
    problem = Problem(backend, n, 48, 40, 3, 2, dtype, formula).transpose("w_in", "w_out")
    problem.add_biases("gate_up_bias", "down_bias").add_loras(4, 4, torch.float32).check()


@pytest.mark.parametrize(
    ("kind", "n", "dtype"),
    [
        ("mxfp4", 8, torch.bfloat16),
        ("int4", 40, torch.float32),
        ("fp8", 8, torch.float32),
        ("int8", 40, torch.bfloat16),
    ],
)
def test_over_quantised_weights(backend, kind, n, dtype):
    QuantizedProblem(backend, n, 64, 32, 5, 2, dtype).store(format_of(kind)).add_loras(4, 3).check()


@pytest.mark.parametrize("marked", [*itertools.combinations(range(4), 1), (0, 3), (0, 1, 2, 3)])
def test_any_of_the_factors_alone_needs_a_gradient(backend, marked):
    needs = [False] * 4 + [i in marked for i in range(4)]
    assert len(Problem(backend, 10, 16, 16, 2, 2).add_loras(2, 3).check(needs)) == 1 + len(marked)


def test_an_idle_experts_factors_are_not_read_and_get_zeros(backend):
    problem = Problem(backend, 6, 16, 24, 4, 2).add_loras(2, 2)
    problem.index = problem.index.clamp(0, 2)
    expected = problem.check()
    for name in problem.names[4:]:
        getattr(problem, name)[3] = math.nan
        assert not expected[name][3].any()
    assert_close(problem.actual(), expected, 0)


def test_float64():
    Problem(Where("auto", "cpu"), 30, 12, 20, 3, 2, torch.float64).add_loras(2, 3).check()


@pytest.mark.parametrize("seed", range(24))
def test_native_on_random_shapes_formats_and_threads(set_threads, seed):
    rng = random.Random(seed)
    kind, n = rng.choice([None, None, "mxfp4", "fp8", "int8"]), rng.choice([1, 3, 17, 60, 700])
    d, h = (32 * rng.randint(1, 18) if kind else rng.randint(1, 600) for _ in range(2))
    sizes = n, d, h, rng.randint(1, 9), rng.randint(1, 4)
    dtype = rng.choice([torch.float32, torch.float16, torch.bfloat16])
    if kind:
        problem = QuantizedProblem(NATIVE, *sizes, dtype).store(format_of(kind))
    else:
        problem = Problem(NATIVE, *sizes, dtype).transpose(*rng.sample(["w_in", "w_out"], seed % 3))
    problem.add_loras(rng.randint(1, 40), rng.randint(1, 40))
    set_threads(rng.choice([2, 3, 7, 16]))
    y = problem.check()["y"]
    set_threads(1)
    assert torch.equal(problem.actual((False,) * 8)["y"], y)


def loras_for(layer, rank=3):
    def lora(weights):
        experts, outputs, terms = weights.shape
        a, b = torch.randn(experts, rank, terms) / terms**0.5, torch.randn(experts, outputs, rank)
        return a.to(weights).requires_grad_(), b.to(weights).requires_grad_(), 0.25

    return {"gate_up_lora": lora(layer.gate_up_proj), "down_lora": lora(layer.down_proj)}


def results_of(y, dy, x, router, loras):
    leaves = x, router, *(factor for lora in loras.values() for factor in lora[:2])
    return dict(enumerate((y, *torch.autograd.grad(y, leaves, dy.to(y)))))


def run_layer(layer, x, dy, loras, function=None):
    x = x.detach().requires_grad_()
    return results_of((function or layer)(x, **loras), dy, x, layer.router_weight, loras)


def run_reference(layer, x, dy, loras):
    twin, x = twin_of(layer), x.detach().cpu().double().requires_grad_()
    loras = {name: (a.cpu().double(), b.cpu().double(), s) for name, (a, b, s) in loras.items()}
    merged = {
        "gate_up_proj": reference.moe.adapted(twin.gate_up_proj, loras["gate_up_lora"]),
        "down_proj": reference.moe.adapted(twin.down_proj, loras["down_lora"]),
    }
    return results_of(
        torch.func.functional_call(twin, merged, x)[0], dy, x, twin.router_weight, loras
    )


@pytest.mark.parametrize(
    ("gate", "k", "d"), [("ste", 1, 24), ("ste", 2, 256), ("switch", 2, 24), ("soft", 1, 24)]
)
def test_the_layer_with_each_gate(backend, gate, k, d):
    layer = make_layer(backend, d, 20, 3, gate=gate, top_k=k)
    arguments = layer, *inputs(layer, 3, 7), loras_for(layer)
    assert_close(run_layer(*arguments), run_reference(*arguments))


def test_autocast(backend):
    layer = make_layer(backend, 32, 16, 2, top_k=2)
    arguments = layer, *inputs(layer, 20), loras_for(layer)
    with torch.autocast(backend.device, torch.bfloat16):
        actual = run_layer(*arguments)
    assert [t.dtype for t in actual.values()] == [torch.bfloat16] + [torch.float32] * 6
    assert_close(actual, run_reference(*arguments), BOUNDS[torch.bfloat16])


@pytest.mark.parametrize("how", ["checkpoint", "aot_eager", "inductor"])
def test_checkpointed_or_compiled(how):
    layer = make_layer(NATIVE, 24, 20, 4, top_k=2)

    def run(x, **loras):  # b lies as peft's does
        loras = {
            name: (a, b.permute(1, 2, 0).contiguous().permute(2, 0, 1), scaling)
            for name, (a, b, scaling) in loras.items()
        }
        if how == "checkpoint":
            return checkpoint(layer, x, use_reentrant=False, **loras)
        return layer(x, **loras)

    run = run if how == "checkpoint" else torch.compile(run, backend=how, fullgraph=True)
    arguments = layer, *inputs(layer, 9), loras_for(layer)
    assert_close(run_layer(*arguments, run), run_reference(*arguments))


@torch.no_grad()
def test_exported_with_and_without_our_ops():
    layer = make_layer(NATIVE, 24, 20, 4, top_k=2)
    x, loras = inputs(layer, 9)[0], loras_for(layer)
    program = torch.export.export(layer, (x,), loras)
    for each in (program, program.run_decompositions(shmoe.decompositions())):
        assert_close(each.module()(x, **loras), layer(x, **loras))


@pytest.mark.parametrize("kind", [None, "mxfp4"])
def test_a_frozen_base_costs_no_gradient_and_nothing_of_its_size(kind):
    n, d, h, k, rank = 4, 512, 512, 2, 3
    layer = make_layer(NATIVE, d, h, 8, top_k=k, gate="switch")
    (x, dy), loras = inputs(layer, n), loras_for(layer, rank)
    for weights in (layer.gate_up_proj, layer.down_proj):
        weights.requires_grad_(False)
    if kind:
        shmoe.quantize_experts(layer, kind)
    with torch.profiler.profile(profile_memory=True) as run, FlopCounterMode(display=False) as mode:
        layer(x.requires_grad_(), **loras).backward(dy)
    assert max(event.self_cpu_memory_usage for event in run.events()) < 4 * 3 * d * h
    base, factors, router = 3 * d * h, rank * (2 * d + 3 * h), 8 * d
    assert mode.get_total_flops() == 2 * n * (k * (2 * base + 3 * factors) + 3 * router)


A, B = torch.ones(3, 2, 4), torch.ones(3, 8, 2)


@pytest.mark.parametrize(
    ("lora", "message"),
    [
        ((A, B), r"down_lora is a tuple, but must be three: \(a, b, scaling\)"),
        ((A.mT, B, 1), r"a of down_lora has shape \[3, 4, 2\]"),
        ((A, B.mT, 1), r"b of down_lora has shape \[3, 2, 8\], but must have \[3, 8, 2\]"),
        ((A[0], B, 1), r"a of down_lora has shape \[2, 4\], but must be \[E, r, inputs\]"),
        ((A, B[0], 1), r"b of down_lora has shape \[8, 2\], but must be \[E, outputs, r\]"),
        ((A[:, :0], B[..., :0], 1), "rank 0"),
        ((A.long(), B, 1), "a of down_lora has type torch.int64"),
        ((A, None, 1), "b of down_lora is a NoneType"),
        ((A, B, torch.ones(())), "the scaling of down_lora is a Tensor"),
        ((A, B, math.nan), "the scaling of down_lora is nan"),
    ],
)
def test_a_bad_lora_is_named(lora, message):
    p = Problem(NATIVE, 6, 8, 4, 3, 2)
    with pytest.raises((ValueError, TypeError), match=message):
        shmoe.grouped_experts(p.x, p.index, p.weights, p.w_in, p.w_out, down_lora=lora)
