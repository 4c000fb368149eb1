"""transformers models whose experts torchao has quantised."""

import copy

import pytest
import torch

import shmoe_reference as reference
from tests.int8 import ao, int8_config
from tests.integration.families import (
    kernel_calls,
    logits_and_gradients,
    on_shmoe,
    tiny_model,
    transformers,
)
from tests.parity import BOUNDS, assert_close

EXPERTS = r"re:.*experts\.(gate_up|up|down)_proj"


def quantise(model, config):
    ao.quantize_(model, ao.FqnToConfig({EXPERTS: config}), filter_fn=None)
    return model


def dequantised(model):
    twin = copy.deepcopy(model)
    twin.set_experts_implementation("eager")
    for module in twin.modules():
        for name, weights in list(module.named_parameters(recurse=False)):
            if hasattr(weights, "qdata"):
                setattr(module, name, torch.nn.Parameter(weights.dequantize(), requires_grad=False))
    return twin


@pytest.fixture
def tokens():
    return torch.randint(2, 40, (3, 11))


@pytest.mark.filterwarnings("error:.*shmoe's kernels lack")
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("family", ["Qwen3Moe", "GptOss"])
def test_the_router_and_the_rest_train_around_int8_experts(family, dynamic, tokens):
    model = quantise(tiny_model(family, "shmoe"), int8_config(dynamic))
    results, calls = kernel_calls(lambda: logits_and_gradients(model, tokens))
    assert calls >= 2
    assert any(name.endswith(("gate.weight", "router.weight")) for name in results)
    assert_close(results, logits_and_gradients(dequantised(model), tokens))


@pytest.mark.filterwarnings("error:.*shmoe's kernels lack")
@torch.no_grad()
def test_quantised_as_it_loads_and_then_compiled(tokens, tmp_path):
    tiny_model("Qwen3Moe").save_pretrained(tmp_path)
    config = transformers.TorchAoConfig(ao.FqnToConfig({EXPERTS: int8_config()}))
    model = transformers.AutoModelForCausalLM.from_pretrained(
        tmp_path, experts_implementation="shmoe", quantization_config=config
    )
    assert model.model.layers[0].mlp.experts.down_proj.qdata.dtype == torch.int8
    expected = dequantised(model)(tokens).logits
    assert_close(model(tokens).logits, expected)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    assert_close(compiled(tokens, use_cache=False).logits, expected)


@torch.no_grad()
def test_int8_experts_export():
    experts = quantise(tiny_model("GptOss", "shmoe"), int8_config()).model.layers[0].mlp.experts
    weights, index = torch.rand(9, 4).topk(2)
    arguments = torch.randn(9, 32), index, weights
    assert_close(
        torch.export.export(experts, arguments).module()(*arguments), experts(*arguments), 0
    )


def test_a_format_that_we_lack_falls_back(tokens):
    eager = quantise(tiny_model("Mixtral"), int8_config(granularity=ao.PerGroup(8)))
    with pytest.warns(RuntimeWarning, match="scales for groups"):
        assert_close(on_shmoe(eager)(tokens).logits, eager(tokens).logits)


@pytest.mark.filterwarnings("ignore:.*shmoe's kernels lack")
@pytest.mark.parametrize("family", ["Mixtral", "GptOss"])
@pytest.mark.parametrize("kind", ["float8", "columns", "groups"])
@torch.no_grad()
def test_torchaos_other_formats_run(family, kind, tokens):
    granularity = {"columns": ao.PerRow(1), "groups": ao.PerGroup(8)}.get(kind)
    float8 = ao.Float8WeightOnlyConfig(set_inductor_config=False)
    config = float8 if kind == "float8" else int8_config(granularity=granularity)
    model = quantise(tiny_model(family, "shmoe"), config)
    assert_close(model(tokens).logits, dequantised(model)(tokens).logits)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@torch.no_grad()
def test_cast_after_quantising(dtype, tokens):
    experts = quantise(tiny_model("Olmoe", "shmoe").bfloat16(), int8_config())
    experts = experts.to(dtype).model.layers[0].mlp.experts
    x, (weights, index) = torch.randn(9, 32).to(dtype), torch.rand(9, 8).topk(2)
    wide = [w.qdata.double() * w.scale.double() for w in (experts.gate_up_proj, experts.down_proj)]
    expected = reference.grouped_experts(x.double(), index, weights.double(), *wide)
    assert_close(experts(x, index, weights), expected, BOUNDS[dtype])


@pytest.mark.parametrize("family", ["Qwen3Moe", "GptOss"])
@pytest.mark.parametrize("kind", ["int8", "float8"])
@torch.no_grad()
def test_saved_and_loaded_with_quantised_attention(family, kind, tokens, tmp_path):
    float8 = ao.Float8WeightOnlyConfig(set_inductor_config=False)
    config = float8 if kind == "float8" else int8_config()
    model = tiny_model(family, "shmoe").eval()
    targets = {EXPERTS: config, r"re:.*q_proj": config}
    ao.quantize_(model, ao.FqnToConfig(targets), filter_fn=None)
    model.save_pretrained(tmp_path)
    again = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    assert again.model.layers[0].mlp.experts.down_proj.codes.itemsize == 1
    assert_close(again(tokens).logits, model(tokens).logits)


def test_saving_a_format_that_we_lack_says_what_would(tmp_path):
    model = quantise(tiny_model("Mixtral"), int8_config(granularity=ao.PerGroup(8)))
    with pytest.raises(TypeError, match=r"gate_up_proj has .* for groups.*TorchAoConfig"):
        model.save_pretrained(tmp_path)
