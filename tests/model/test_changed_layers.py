"""A layer that is more than its weights gets called, wherever in the network it is."""

import copy

import pytest
import torch
from torch import nn

from tests.model.helpers import make_batch, make_model
from tests.parity import assert_close

LAYERS = {name: type(layer) for name, layer in make_model(num_layers=1).named_modules()}
LINEARS = [name for name, kind in LAYERS.items() if kind is nn.Linear]
NORMS = [name for name, kind in LAYERS.items() if kind is nn.LayerNorm]


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def assert_same_forecasts(model, expected):
    """Without gradients the rollout answers, and with them the parallel pass that it feeds."""
    batch = make_batch(model.config)
    assert_close(model.predict(batch).mean, expected.predict(batch).mean)
    assert_close(model(batch).raw, expected(batch).raw)


@pytest.mark.parametrize("how", ["subclass", "hook", "forward"])
@pytest.mark.parametrize("name", LINEARS)
def test_a_linear_that_doubles(name, how):
    model = make_model(num_layers=1)
    expected, layer = copy.deepcopy(model), model.get_submodule(name)
    for parameter in expected.get_submodule(name).parameters():
        parameter.data *= 2
    if how == "subclass":
        layer.__class__ = Doubled
    elif how == "hook":
        layer.register_forward_hook(lambda _, __, y: 2 * y)
    else:
        layer.forward = lambda x: 2 * nn.Linear.forward(layer, x)
    assert_same_forecasts(model, expected)


@pytest.mark.parametrize("name", LINEARS + NORMS)
def test_a_layer_with_other_settings(name):
    model = make_model(num_layers=1)
    layer = model.get_submodule(name)
    if name in NORMS:
        layer.eps = 0.5
    else:
        layer.bias = nn.Parameter(torch.randn(layer.out_features)) if layer.bias is None else None
    expected = copy.deepcopy(model)
    for module in expected.modules():
        module.register_forward_hook(lambda *_: None)
    assert_same_forecasts(model, expected)


def test_lora_on_every_linear():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules=LINEARS, init_lora_weights=False)
    tuned = peft.get_peft_model(make_model(num_layers=1), config)
    model = tuned.get_base_model()
    assert_same_forecasts(model, copy.deepcopy(tuned).merge_and_unload())
    model(make_batch(model.config)).raw.square().sum().backward()
    assert all(p.grad.any() for p in model.parameters() if p.requires_grad)


def test_int8_linears():
    torchao = pytest.importorskip("torchao.quantization")
    model = make_model(num_layers=1)
    expected = copy.deepcopy(model)
    torchao.quantize_(model, torchao.Int8WeightOnlyConfig(set_inductor_config=False))
    for name in LINEARS:
        expected.get_submodule(name).weight.data = model.get_submodule(name).weight.dequantize()
    assert_same_forecasts(model, expected)
