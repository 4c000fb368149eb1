"""The made-up demand, and the run that learns from it."""

import numpy as np
import pandas as pd
import pytest
import torch

from shmoe.cli import main
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import storage
from shmoe.forecast._model.pretrained import network
from shmoe.forecast._model.pretrained.study import studied
from shmoe.forecast._model.schema import Schema
from shmoe.forecast._model.windows import Windows
from shmoe.forecast._pretraining import examples, orders, run
from shmoe.forecast._pretraining.soap import Soap
from shmoe.forecast._pretraining.world import KINDS, World
from shmoe.forecast.settings import Settings


@pytest.mark.parametrize("stressed", [False, True])
def test_sales_are_counts_and_inputs_are_finite(stressed):
    batch, _ = examples.pool([7], 3000, stressed)
    assert ((~batch.past_mask.any(1)).float().mean() > 0.05) == stressed
    assert all(tensor.isfinite().all() for tensor in batch)
    assert torch.equal(batch.target, batch.target.round().clamp(min=0))
    assert 0.2 < (batch.target[batch.target_mask] == 0).float().mean() < 0.8


@pytest.mark.parametrize("frequency", KINDS, ids=str)
def test_a_forecast_gets_the_inputs_that_pretraining_gave(frequency, monkeypatch):
    monkeypatch.setattr(examples, "STALE", 0)
    monkeypatch.setitem(KINDS, frequency, (0, KINDS[frequency][2], KINDS[frequency][2], (16,)))
    world = World(np.random.default_rng(3), frequency)
    sales, end = orders.draw(world)._replace(lift=None, kin=np.zeros(world.series)), world.history
    expected, places = examples.windows(world, sales, end)

    grid = pd.Index(range(end))
    if frequency.unit != "step":
        grid = pd.DatetimeIndex(np.round(86400 * world.times[:end]).astype("i8").astype("M8[s]"))
    n = world.series
    panel = Panel(pd.RangeIndex(n), frequency, grid, np.full(n, end), sales.recorded[:, :end])
    windows = Windows(panel, studied(Schema.fit(panel, Settings(h=16)), panel))
    batch = windows.batch(np.arange(n), np.full(n, end))
    for group, inputs in places.items():
        for name, columns in inputs.items():
            found = getattr(batch, f"{group}_real")[..., slice(*windows.places[group][name])]
            wanted = getattr(expected, f"{group}_real")[..., slice(*columns)]
            torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4, msg=name)
    for name in ("past_mask", "last", "scale"):
        torch.testing.assert_close(getattr(batch, name), getattr(expected, name))


def test_the_shipped_weights_are_the_default_recipes_and_take_todays_inputs():
    fields, _ = storage.read(network.SHIPPED, network.KIND)
    places = examples.pool([0], 1)[1]
    assert fields["places"] == {k: {n: list(p) for n, p in v.items()} for k, v in places.items()}
    assert fields["about"] == {**vars(run.Recipe()), "ranks": 2}
    assert network.SHIPPED.stat().st_size < 8e6


@pytest.mark.parametrize("stop", [6, 17], ids=["first phase", "second phase"])
def test_an_interrupted_run_ends_with_the_same_weights(tmp_path, monkeypatch, stop):
    monkeypatch.setattr(run, "POOL_BATCHES", 2)
    monkeypatch.setattr(run, "ROUND", 4)
    flags = "--steps 18 --batch-size 8 --d-model 16 --device cpu".split()  # noqa: SIM905
    resumable = ["pretrain", str(tmp_path / "b"), "--checkpoint", str(tmp_path / "state"), *flags]
    assert main(["pretrain", str(tmp_path / "a"), *flags]) == 0
    step = run.step

    def interrupted(state, *arguments):
        if state.step == stop:
            raise KeyboardInterrupt
        return step(state, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(run, "step", interrupted)
        assert main(resumable) == 130
    assert main(resumable) == 0
    whole, resumed = (storage.read(tmp_path / name, network.KIND)[1] for name in "ab")
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert not whole["decoder.position"].any()
    assert main([*resumable, "--seed", "1"]) == 1
    further = ["pretrain", str(tmp_path / "c"), "--weights", str(tmp_path / "a"), *flags]
    assert main([*further, "--learning-rate", "1e-9"]) == 0
    torch.testing.assert_close(storage.read(tmp_path / "c", network.KIND)[1], whole)
    assert main([*further, "--d-model", "32"]) == 1


def test_soap_is_not_slowed_by_inputs_that_are_much_alike():
    torch.manual_seed(0)
    x = torch.randn(500, 1) + 0.03 * torch.randn(500, 20)
    y, losses = x @ torch.randn(20, 4), []
    for make in (lambda w: Soap(w, 0), torch.optim.Adam):
        optimizer = make([weight := torch.zeros(20, 4, requires_grad=True)])
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 300)
            optimizer.zero_grad()
            (loss := (x @ weight - y).square().mean()).backward()
            optimizer.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 10
