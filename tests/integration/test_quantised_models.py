"""transformers models whose experts torchao has quantised."""

import copy

import pytest
import torch

from tests.int8 import ao, int8_config
from tests.integration.families import (
    kernel_calls,
    logits_and_gradients,
    on_shmoe,
    tiny_model,
    transformers,
)
from tests.parity import assert_close

EXPERTS = r"re:.*experts\.(gate_up_proj|down_proj)"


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
