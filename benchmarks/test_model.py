"""The forecaster's network against the reference: 56 days in, 28 out, from real batches."""

import numpy as np
import pytest
import torch

import shmoe
import shmoe_reference as reference
from benchmarks.measure import DEVICE, ON_GPU, Contender, compare, kept_bytes
from shmoe.commands import demo
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast.synthetic import make_store
from shmoe.nn.objectives import probabilistic_objective

SERIES = 256  # 14,336 encoder tokens
SETTINGS = demo.SETTINGS.replace(start="scratch")


@pytest.fixture
def setup():
    panel, _ = to_panel(make_store(SERIES), None, SETTINGS)
    windows = Windows(panel, Schema.fit(panel, SETTINGS))
    model = shmoe.SwitchHurdle(SETTINGS.network(**windows.input_sizes())).to(DEVICE)
    twin = reference.SwitchHurdle(model.config).to(DEVICE)
    twin.load_state_dict(model.state_dict())

    def cut():
        return windows.batch(np.arange(SERIES), np.full(SERIES, 300)).to(DEVICE)

    return model, twin, cut(), Contender("cutting the batch", cut, note="not counted above")


def test_training_step(benchmark, setup):
    model, twin, batch, cutting = setup

    def stepper(module, objective):
        optimizer = torch.optim.AdamW(module.parameters(), 1e-4, fused=True, capturable=ON_GPU)

        def step():
            optimizer.zero_grad()
            objective().backward()
            optimizer.step()

        return step

    def theirs():
        params, balance = twin(batch)
        return reference.probabilistic_objective(params, batch.target, batch.target_mask, balance)

    ours = stepper(model, lambda: probabilistic_objective(model.head, model(batch), batch))
    contenders = [Contender("shmoe", ours), Contender("reference", stepper(twin, theirs)), cutting]
    compare(benchmark, "Whole model, training step", SERIES * 56, contenders, kept_bytes)


def test_forecast(benchmark, setup):
    model, twin, batch, cutting = setup

    @torch.no_grad()
    def theirs():
        return reference.hurdle_mean(*twin(batch)[0])

    ours = Contender("shmoe", lambda: model.predict(batch).mean)
    torch.testing.assert_close(ours.run(), theirs(), rtol=1e-3, atol=1e-4)
    contenders = [ours, Contender("reference", theirs), cutting]
    compare(benchmark, "Whole model, 28-step forecast", SERIES * 56, contenders)
