"""Programs that run without shmoe: ONNX, and AOTInductor's packages."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.export import Dim
from torch.utils.flop_counter import FlopCounterMode

import shmoe
from shmoe.nn.distribution import hurdle_mean
from tests.layer.test_formulas import GPT_OSS
from tests.layer.test_routing import DEEPSEEK
from tests.model.helpers import make_batch, make_model
from tests.parity import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
needs_2_8 = pytest.mark.skipif(
    torch.__version__ < "2.8", reason="docs/export.md asks for torch 2.8"
)


class Call(nn.Module):
    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, inputs):
        return self.function(*inputs)


def first_axis_varies(inputs):
    return ([{0: Dim.DYNAMIC} for _ in inputs],)


def to_onnx(module, inputs, path, source=None):
    """A function of tensors that runs in onnxruntime."""
    pytest.importorskip("onnxscript")
    runtime = pytest.importorskip("onnxruntime")
    options = {"dynamic_shapes": first_axis_varies(inputs), "dynamo": True, "verbose": False}
    torch.onnx.export(source or module.eval(), (list(inputs),), path / "model.onnx", **options)
    session = runtime.InferenceSession(path / "model.onnx", providers=["CPUExecutionProvider"])

    def run(*tensors):
        feed = {f"inputs_{i}": t.numpy() for i, t in enumerate(tensors)}
        given = {node.name: feed[node.name] for node in session.get_inputs()}
        return [torch.from_numpy(result) for result in session.run(None, given)]

    return run


def decomposed(module, inputs):
    shapes = first_axis_varies(inputs)
    program = torch.export.export(module.eval(), (list(inputs),), dynamic_shapes=shapes)
    return program.run_decompositions(shmoe.decompositions())


def tokens(n):
    mask = torch.rand(n) < 0.8
    return torch.where(mask[:, None], torch.randn(n, 16), math.nan), mask


def new_layer(**options):
    layer = shmoe.SwitchMoE(16, 24, 4, **options)
    if layer.routing_bias is not None:
        layer.routing_bias.normal_(std=0.1)
    return layer


@pytest.mark.parametrize(
    "options",
    [{}, DEEPSEEK, {"top_k": 3, "gate": "switch", "activation": "gelu"}, {"gate": "soft"}],
)
def test_the_layer_in_onnx(options, tmp_path):
    layer = new_layer(**options)
    run = to_onnx(Call(layer), tokens(9), tmp_path)
    for n in (0, 1, 2, 70):
        x, mask = tokens(n)
        assert_close(run(x, mask)[0], layer(x, mask))


def test_onnx_gives_ties_to_the_lowest_experts_and_reports_the_routing(tmp_path):
    layer = new_layer(top_k=2)
    nn.init.zeros_(layer.router_weight)
    routed = Call(lambda x: layer(x, return_routing=True), layer)
    run, x = to_onnx(routed, [torch.randn(3, 5, 16)], tmp_path), torch.randn(2, 5, 16)
    y, routing = layer(x, return_routing=True)
    torch.testing.assert_close(run(x), [y, *routing])


def test_the_older_tracing_exporter(tmp_path):
    runtime, layer = pytest.importorskip("onnxruntime"), nn.Sequential(new_layer(**DEEPSEEK))
    axes = {"input_names": ["x"], "dynamic_axes": {"x": [0]}}
    with pytest.warns(Warning):  # noqa: PT030 (the tracer's own, of each check on a shape)
        torch.onnx.export(layer, torch.randn(1, 16), tmp_path / "a.onnx", dynamo=False, **axes)
    session, x = runtime.InferenceSession(tmp_path / "a.onnx"), torch.randn(50, 16)
    assert_close(torch.from_numpy(session.run(None, {"x": x.numpy()})[0]), layer(x))


def test_grouped_experts_in_onnx(tmp_path):
    w_in, w_out = torch.randn(4, 16, 48).mT / 4, torch.randn(4, 16, 24) / 4
    options = {"gate_up_bias": torch.randn(4, 48), "down_bias": torch.randn(4, 16)}

    def experts(*routed):
        return shmoe.grouped_experts(*routed, w_in, w_out, activation=GPT_OSS, **options)

    def routed(n):
        index = torch.randint(-1, 5, (n, 3))  # with repeats and empty slots
        return torch.randn(n, 16), index, torch.rand(n, 3).masked_fill(index == -1, math.nan)

    run = to_onnx(Call(experts), routed(7), tmp_path)
    for given in map(routed, (1, 40)):
        assert_close(run(*given)[0], experts(*given))


def forecaster():
    model = make_model()

    def forecast(*batch):
        found = model.predict(shmoe.Batch(*batch))
        return found.mean, found.logits, found.mu, found.alpha

    return model, Call(forecast, model)


@pytest.mark.ports
@needs_2_8
def test_the_networks_forecast_in_onnx(tmp_path):
    model, module = forecaster()
    run = to_onnx(module, make_batch(model.config, 3), tmp_path)
    for series in (1, 6):
        batch = make_batch(model.config, series)
        torch.testing.assert_close(run(*batch), list(module(batch)), rtol=1e-4, atol=1e-5)


def test_onnx_keeps_the_mean_of_a_tiny_mu_or_alpha(tmp_path):
    mu, alpha = torch.cartesian_prod(*[torch.logspace(-14, 5, 58)] * 2).T.contiguous()
    params = torch.zeros_like(mu), mu, alpha
    (found,) = to_onnx(Call(hurdle_mean), params, tmp_path)(*params)
    expected = hurdle_mean(*(t.double() for t in params)).float()
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=0)


def test_an_exported_program_goes_on_to_onnx(tmp_path):
    module, given = Call(new_layer(**DEEPSEEK)), tokens(30)
    run = to_onnx(module, tokens(9), tmp_path, decomposed(module, tokens(9)))
    assert_close(run(*given)[0], module(given))


def test_only_the_chosen_experts_run():
    program = decomposed(Call(new_layer(top_k=2)), tokens(9)).module()
    x, mask = tokens(50)
    with FlopCounterMode(display=False) as counter:
        program([x, mask])
    assert counter.get_total_flops() == 2 * 16 * (50 * 4 + int(mask.sum()) * 2 * 3 * 24)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the files")
@pytest.mark.parametrize("name", ["version1_program", "version3_program"])
def test_released_programs_decompose(name):
    program = torch.export.load(Path(__file__).parent / "saved" / f"{name}.pt2")
    plain, (given, named) = (
        program.run_decompositions(shmoe.decompositions()),
        program.example_inputs,
    )
    assert not [node for node in plain.graph.nodes if str(node.target).startswith("shmoe")]
    torch.testing.assert_close(plain.module()(*given, **named), program.module()(*given, **named))


RUN_PACKAGE = """
import sys, torch
sys.modules["shmoe"] = sys.modules["shmoe_kernels"] = None
import torch._inductor.codecache
package = torch._inductor.aoti_load_package(sys.argv[1])
for inputs, expected in torch.load(sys.argv[2]):
    torch.testing.assert_close(package(inputs), expected, rtol=1e-4, atol=1e-5)
"""


@torch.no_grad()
@pytest.mark.ports
@needs_2_8
def test_an_aotinductor_package_runs_without_shmoe(tmp_path):
    module = Call(new_layer(**DEEPSEEK))
    paths = str(tmp_path / "layer.pt2"), tmp_path / "cases.pt"
    torch._inductor.aoti_compile_and_package(decomposed(module, tokens(9)), package_path=paths[0])
    torch.save([(list(given), module(given)) for given in map(tokens, (1, 2, 70))], paths[1])
    result = subprocess.run([sys.executable, "-c", RUN_PACKAGE, *paths], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_the_network_decomposes():
    model, module = forecaster()
    program, batch = decomposed(module, make_batch(model.config, 3)), make_batch(model.config, 5)
    assert not [node for node in program.graph.nodes if str(node.target).startswith("shmoe")]
    torch.testing.assert_close(program.module()(list(batch)), module(batch), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("way", ["compiled", "exported", pytest.param("onnx", marks=needs_2_8)])
def test_groups_and_given_experts(way, tmp_path):
    layer = new_layer(**DEEPSEEK, num_groups=2, top_groups=1)
    module = Call(lambda x, mask, expert: layer(x, mask) + layer(x, mask, expert=expert), layer)
    first, other = ((*tokens(n), torch.rand(n, 4).argsort()[:, :2].clone()) for n in (9, 14))
    if way == "onnx":
        (found,) = to_onnx(module, first, tmp_path)(*other)
    elif way == "exported":
        found = decomposed(module, first).module()(list(other))
    else:
        found = torch.compile(module, backend="aot_eager", fullgraph=True, dynamic=True)(other)
    assert_close(found, module(other))
