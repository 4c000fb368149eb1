"""What the default network asks of a GPU, with every kind of covariate."""

import pytest
import torch

import shmoe
from benchmarks.stub.operations import DeviceOperations
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._model import prediction
from shmoe.forecast._training.run import Run
from shmoe.nn.config import Batch
from tests.forecast.helpers import COVARIATES, quick, sales
from tests.layer.test_routing import DEEPSEEK

SETTINGS = quick(**COVARIATES, h=28, input_size=56, max_steps=100).settings
COPIES = len(Batch._fields) + 1  # to the device, which the stub's tensors do not need


@pytest.fixture
def panel():
    return to_panel(sales(periods=200), None, SETTINGS)[0]


def count(stub, function):
    function()
    before = stub.launches
    with DeviceOperations() as operations:
        function()
    return COPIES + operations.counts.total() + stub.launches - before, operations.reads


def test_a_training_step(stub, panel):
    trainer = Run(panel, SETTINGS).trainer
    operations, reads = count(stub, lambda: trainer._step(trainer.state.model))
    assert (100 < operations <= 300, reads) == (True, 0), operations


def test_a_forecast(stub, panel):
    trainer, history = Run(panel, SETTINGS).trainer, panel.without_last(SETTINGS.h)
    operations, reads = count(
        stub, lambda: prediction.predict(trainer.result, trainer.schema, history)
    )
    assert (30 < operations <= 100, reads) == (True, 0), operations


def test_a_balanced_layers_step_reads_nothing_back(stub):
    layer = shmoe.SwitchMoE(16, 16, 4, backend="triton", **DEEPSEEK)
    x, mask = torch.randn(9, 16), torch.rand(9) < 0.7

    def step():
        with shmoe.collect_routing() as calls:
            y = layer(x, mask)
        (y.sum() + calls.switch_loss).backward()
        shmoe.update_routing_bias(layer)

    assert count(stub, step)[1] == 0
