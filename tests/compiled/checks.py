"""shmoe's ops against float64 on an emulated GPU, within the bounds of every other backend."""

import contextlib
import math
from functools import partial
from unittest import mock

import torch
import torch.nn.functional as F

import shmoe
import shmoe_reference as reference
from benchmarks.stub import programs_run
from shmoe.ops import operation
from shmoe.ops.projection import linear
from shmoe.ops.quantize import in_format
from shmoe.ops.rollout import rollout
from shmoe_kernels._activation import named
from shmoe_kernels.call import Needs
from shmoe_kernels.interface import weight_shapes
from shmoe_kernels.torch.rollout import rollout as portable_rollout
from shmoe_kernels.triton import driver, tuned
from shmoe_kernels.triton.program import Program
from tests.conftest import Where
from tests.gpu.test_plans import plans
from tests.layer import test_adapters, test_choices
from tests.layer.test_grouped_experts import Problem
from tests.layer.test_int8 import Int8Problem
from tests.likelihood import test_accuracy, test_broadcasting, test_counts, test_loss, test_zeros
from tests.parity import BOUNDS, assert_close, inputs, run_layer, run_reference, shifted
from tests.quantized import QuantizedProblem

TRITON = Where("triton", "cpu")


class Precision:
    """Its name is a type's, "tf32", or a half type's after "autocast-"."""

    def __init__(self, name):
        self.name = name
        self.dtype = getattr(torch, name, torch.float32)  # of the tensors
        # TF32 has float16's ten bits of mantissa.
        self.rounds_to = getattr(torch, name.removeprefix("autocast-"), torch.float16)
        self.bound = BOUNDS[self.rounds_to]

    @contextlib.contextmanager
    def applied(self):
        torch.set_float32_matmul_precision("high" if self.name == "tf32" else "highest")
        is_autocast = self.name.startswith("autocast")
        try:
            with torch.autocast("cpu", self.rounds_to, enabled=is_autocast):
                yield
        finally:
            torch.set_float32_matmul_precision("highest")


def on_both_paths(gpu, function):
    """Its dict of tensors, whose bits must depend on neither the launch path nor the order."""
    with mock.patch.object(Program, "run_directly", lambda p, ts, _: p.run_ordinarily(ts)):
        first = function()
    gpu.order += 1
    with mock.patch.object(Program, "run_ordinarily", side_effect=AssertionError):
        second = function()
    assert not gpu.faults, "\n".join(gpu.faults[:5])
    torch.testing.assert_close(second, first, rtol=0, atol=0, equal_nan=True)
    gpu.noise += 1  # later calls get approximate instructions at their worst
    return first


def layer(
    gpu, precision, d, h, experts, n=150, masked=False, unaligned=False, given=False, **options
):
    """Training and inference on n tokens, on one, and on some that all take the same experts."""
    precision = Precision(precision)
    module = shmoe.SwitchMoE(d, h, experts, backend="triton", dtype=precision.dtype, **options)
    if module.routing_bias is not None:
        module.routing_bias.normal_(std=0.1)
    for parameter in module.parameters() if unaligned else ():
        parameter.data = shifted(parameter.data)

    @torch.no_grad()
    def infer(x, mask, expert):
        return {"y": module(x, mask, expert=expert)}

    for tokens, alike in ((n, False), (1, False), (n // 4 + 3, True)):
        (x, dy), mask = inputs(module, tokens), None
        if alike:
            x = x * 0.05 + x[:1]
        if masked:
            mask = (torch.rand(tokens) < 0.7) | (tokens == 1)
            x = torch.where(mask[:, None], x, math.nan)
        if unaligned:
            x = shifted(x)
        expert = test_choices.any_experts(module, tokens) if given else None
        with precision.applied():
            trained = on_both_paths(gpu, partial(run_layer, module, x, dy, mask, expert=expert))
            inferred = on_both_paths(gpu, partial(infer, x, mask, expert))
        expected = run_reference(module, x, dy, mask, expert=expert)
        assert_close(trained, expected, precision.bound)
        assert_close(inferred["y"], expected["y"], precision.bound)


def inference(gpu, precision, d, h, experts, n, **options):
    precision = Precision(precision)
    module = shmoe.SwitchMoE(d, h, experts, backend="triton", dtype=precision.dtype, **options)
    x, dy = inputs(module, n)
    with torch.no_grad():
        found = on_both_paths(gpu, lambda: {"y": module(x)})
    assert_close(found["y"], run_reference(module, x, dy)["y"], precision.bound)


def checkpoint_tiles(gpu, shape, rows):
    """The least layer that takes that shape's tiles for that class of tokens, with part tiles in
    each direction, and loops longer than their stages."""

    def tiles_of(launches):
        sizes = "BM", "BN", "BK", "BAND"
        matmuls = (a for a in launches if "H" in a.arguments or a.arguments.get("GROUPS", 1) > 1)
        return {(a.kernel, *a[3:], *map(a.arguments.get, sizes)) for a in matmuls}

    options = {"top_k": 2, "gate": "switch", "renormalize": True, "dtype": torch.bfloat16}
    module = shmoe.SwitchMoE(528, 272, 3, backend="triton", **options)
    tokens = {1: 1, 128: 220}.get(rows, 3 * rows // 2 - 1)
    x, dy = inputs(module, tokens)
    own = {k._replace(d=528, h=272): tile for k, tile in tuned.table().items() if k.d == shape[0]}
    with (
        mock.patch.object(tuned, "table", return_value=own),
        mock.patch.object(operation, "_kernels", {}),
        programs_run() as programs,
    ):
        found = on_both_paths(gpu, partial(run_layer, module, x, dy))
    assert_close(found, run_reference(module, x, dy), BOUNDS[torch.bfloat16])

    target = driver.target_of(driver.current_device(), False)
    whole = plans(1 if rows == 1 else 16 * rows, *shape, target=target, needs=Needs(*[True] * 4))
    assert tiles_of(whole) <= tiles_of(a for program in programs for a in program.launches)


def grouped_experts(
    gpu, precision, d, h, experts, k, n=90, activation="swiglu", flipped=(), biases=(), ranks=(0, 0)
):
    precision = Precision(precision)
    for tokens in (n, 1, 17):
        problem = Problem(TRITON, tokens, d, h, experts, k, precision.dtype, activation)
        problem.transpose(*flipped).add_biases(*biases).add_loras(*ranks)
        if named(activation).limit:  # exact pre-activations, which no rounding takes across it
            problem.x, problem.w_in = problem.x.round(), (problem.w_in * 16).round() / 16
        problem.index[problem.index == 1] = 0  # which leaves an expert idle
        with precision.applied():
            actual = on_both_paths(gpu, problem.actual)
        assert_close(actual, problem.expected(), precision.bound)


def adapted_layer(gpu, precision, d, k, gate):
    precision = Precision(precision)
    options = {"top_k": k, "gate": gate, "backend": "triton", "dtype": precision.dtype}
    module = shmoe.SwitchMoE(d, 48, 3, **options)
    arguments = module, *inputs(module, 70), test_adapters.loras_for(module, 8)
    with precision.applied():
        actual = on_both_paths(gpu, partial(test_adapters.run_layer, *arguments))
    assert_close(actual, test_adapters.run_reference(*arguments), precision.bound)


def int8_experts(gpu, precision, d, h, transposed):
    precision = Precision(precision)
    for tokens in (70, 5):
        problem = Int8Problem(TRITON, tokens, d, h, 3, 2, precision.dtype)
        problem.quantise(transposed=transposed)
        with precision.applied():
            actual = on_both_paths(gpu, problem.actual)
        assert_close(actual, problem.expected(), precision.bound)


def coded_experts(gpu, precision, format, d, h, transposed=False, ranks=(0, 0)):
    precision = Precision(precision)
    for tokens in (70, 5, 1):
        problem = QuantizedProblem(TRITON, tokens, d, h, 3, 2, precision.dtype)
        problem.add_biases("down_bias").store(format, transposed).add_loras(*ranks)
        with precision.applied():
            actual = on_both_paths(gpu, problem.actual)
        assert_close(actual, problem.expected(), precision.bound)


def dense(gpu, precision, format, inputs, outputs):
    precision = Precision(precision)
    weights = in_format(torch.randn(outputs, inputs), format)
    x, bias = torch.randn(70, inputs).to(precision.dtype), torch.randn(outputs)
    with precision.applied():
        found = on_both_paths(gpu, lambda: {"y": linear(x, weights.matrices(), bias, "triton")})
    assert_close(found["y"], x.float() @ weights.dequantize().T + bias, precision.bound)


def decoder(gpu, precision, d, heads, hidden, keys, forcing):
    dtype = Precision(precision).dtype
    shapes = weight_shapes(d, hidden).values()
    weights = [(torch.randn(s) / (s[-1] ** 0.5 if len(s) > 1 else 2)).to(dtype) for s in shapes]

    def run(function, *arguments):
        fed, raw = function(*arguments)
        return {"fed": fed.log1p(), "raw": raw}  # the series' sizes differ by far

    def widened(tensors):
        return [t.double() if t is not None and t.is_floating_point() else t for t in tensors]

    for batch, steps, seen in ((3, 5, keys), (1, 1, 1), (4, 16, 16)):
        known, kv = torch.randn(batch, steps, d), torch.randn(batch, seen, 2 * d)
        mask = torch.rand(batch, seen) < 0.7
        mask[1:2] = False
        last, scale = torch.tensor([[2, 1e-5, 3e4, 0], [1, 1e-4, 2e4, 0.5]])[:, :batch].to(dtype)
        forced = torch.where(torch.rand(batch, steps) < 0.5, math.nan, 3).to(dtype)
        given = known.to(dtype), kv.to(dtype), mask, last, scale, forced if forcing else None
        ours = partial(run, rollout, given, weights, heads, hidden, "triton")
        expected = run(portable_rollout, widened([*given, *weights]), heads)
        assert_close(on_both_paths(gpu, ours), expected)


def likelihood(gpu):
    """Over the whole range of its parameters, and then in the head's layout with a mask."""
    points, true = test_accuracy.points_between()
    for _ in range(2):
        found = on_both_paths(gpu, lambda: {"all": test_accuracy.evaluate(TRITON, *points)})
        test_accuracy.assert_accurate(found["all"], true)

    raw, scale = torch.randn(700, 3, requires_grad=True), 0.1 + torch.rand(700)
    target, mask = torch.poisson(3 * torch.rand(700)), torch.rand(700) < 0.8

    def ours():
        options = {"scale": scale, "mask": mask, "reduction": "none", "backend": "triton"}
        nll = shmoe.hurdle_nb_nll_from_raw(*raw.unbind(1), target, **options)
        return test_loss.with_gradients(nll, [raw])

    logits, mu, alpha = raw.double().unbind(1)
    nll = reference.hurdle_nll(logits, scale * F.softplus(mu), F.softplus(alpha), target.double())
    assert_close(on_both_paths(gpu, ours), test_loss.with_gradients(nll * mask, [raw]))


def other_zeros(gpu, name):
    """Over the whole range of their parameters."""
    points, true = test_zeros.points(name)
    for _ in range(2):
        found = on_both_paths(gpu, lambda: {"all": test_zeros.evaluate(TRITON, name, *points)})
        test_accuracy.assert_accurate(found["all"], true)


def broadcast_likelihood(gpu, *case):
    problem = test_broadcasting.Problem(TRITON, *case)
    assert_close(on_both_paths(gpu, problem.actual), problem.expected())


def counts(gpu, normal):
    for low, high in ((-8, 0), (0, 2.5), (2.5, 6)):
        params, draws = test_counts.parameters(203, low, high), test_counts.some_draws(203, normal)
        call = partial(test_counts.counts, TRITON, *params, draws, normal=normal)
        found = on_both_paths(gpu, lambda call=call: {"counts": call()})
        test_counts.assert_are_quantiles(found["counts"], params, draws, normal)
