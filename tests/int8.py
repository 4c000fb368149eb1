"""Makes torchao's int8 weights, for the tests and the benchmarks."""

import pytest
import torch

ao = pytest.importorskip("torchao.quantization")


def quantised(weights, config):
    holder = torch.nn.Module()
    holder.weights = torch.nn.Parameter(weights)
    ao.quantize_(holder, ao.FqnToConfig({"weights": config}), filter_fn=None)
    return holder.weights


def int8_config(dynamic=False, **options):
    kind = ao.Int8DynamicActivationInt8WeightConfig if dynamic else ao.Int8WeightOnlyConfig
    return kind(set_inductor_config=False, **options)
