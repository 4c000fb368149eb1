"""The made-up demand, and the run that learns from it."""

import numpy as np
import pandas as pd
import pytest
import torch

from shmoe.cli import main
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.pretrained import study
from shmoe.forecast._inputs.pretrained.lookups import days_of, same_weeks
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._pretraining import examples, orders, run
from shmoe.forecast._pretraining.soap import Soap
from shmoe.forecast._pretraining.world import KINDS, World
from shmoe.forecast._store import pretrained as shipped
from shmoe.forecast._store import storage
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.objectives import hurdle_loss


@pytest.mark.parametrize("stressed", [False, True])
def test_sizes_are_counts_and_inputs_are_finite(stressed):
    (batch, chance), _ = examples.pool([7], 3000, stressed)
    assert 0.02 < (~batch.past_mask.any(1)).float().mean() < 0.15
    assert all(tensor.isfinite().all() for tensor in batch)
    sizes = batch.target[batch.target_mask]
    assert torch.equal(sizes, sizes.round().clamp(min=1))
    assert torch.equal(chance, chance.clamp(0, 1))
    assert 0.2 < chance[batch.target_mask].mean() < 0.8


@pytest.mark.parametrize("rate", [0.001, 0.7, 40])
def test_a_chance_and_its_orders_make_up_a_poisson_draw(rate):
    world = World(np.random.default_rng(0))
    world.shape, world.happens = (1, 200_000), lambda _: False
    chance, count = orders._orders(world, np.full(world.shape, rate, np.float32))
    assert (chance * count).mean() == pytest.approx(rate, rel=0.005)
    assert (chance * count**2).mean() == pytest.approx(rate + rate**2, rel=0.01)


def test_the_recorded_sales_are_drawn_by_their_chances():
    rng, surprises = np.random.default_rng(0), []
    for _ in range(30):
        sales = orders.draw(World(rng))
        known = ~np.isnan(sales.size)
        recorded, chance = sales.recorded[known], sales.chance[known].astype(float)
        assert np.mean((recorded == 0) | (recorded == sales.size[known])) > 0.95
        surprises.append(np.sum((recorded > 0) - chance) / np.sqrt(25 + chance @ (1 - chance)))
    assert np.abs(surprises).max() < 4


def test_the_loss_is_the_mean_of_those_of_drawn_sales(monkeypatch):
    monkeypatch.setattr(run, "RARITY", 0)
    given, model = examples.pool([1], 50)[0], run.new_network(run.Recipe(d_model=16))
    batch, output = given.batch, model(given.batch)
    given = given._replace(chance=(8 * given.chance).round() / 8)
    drawn = [batch._replace(target=batch.target * (given.chance > i / 8)) for i in range(8)]
    expected = torch.stack([hurdle_loss(model.head, output, each) for each in drawn]).mean()
    torch.testing.assert_close(run.expected_loss(model, output, given), expected)


def test_each_round_mixes_the_pools_and_a_window_is_read_twice(monkeypatch):
    def numbered(seed, size, stressed):
        numbers = size * seed[1] + torch.arange(size)
        return examples.Examples(Batch(*[numbers] * len(Batch._fields)), numbers), {}

    monkeypatch.setattr(examples, "pool", numbered)
    size, coming = run.POOL_BATCHES, run.rounds(run.Recipe(batch_size=1), 0, 0)
    read = torch.stack([examples.joined(next(coming)).chance for _ in range(2 * run.POOLS)])
    assert {len((each // size).unique()) for each in read} == {run.POOLS}
    assert (read.ravel().bincount()[(run.POOLS - 1) * size : 2 * run.POOLS * size] == 2).all()


@pytest.mark.parametrize("frequency", KINDS, ids=str)
def test_a_forecast_gets_the_inputs_that_pretraining_gave(frequency, monkeypatch):
    monkeypatch.setattr(examples, "STALE", 0)
    monkeypatch.setattr(study, "WILD", 1e9)  # pretraining keeps every series among the peers
    monkeypatch.setitem(KINDS, frequency, (0, KINDS[frequency][2], KINDS[frequency][2], (16,)))
    world = World(np.random.default_rng(3), frequency)
    sales, end = orders.draw(world)._replace(lift=None, kin=np.zeros(world.series)), world.history
    (expected, _), places = examples.windows(world, sales, end, np.arange(world.series))

    grid = pd.Index(range(end))
    if frequency.unit != "step":
        grid = pd.DatetimeIndex(np.round(86400 * world.times[:end]).astype("i8").astype("M8[s]"))
    n = world.series
    panel = Panel(pd.RangeIndex(n), frequency, grid, np.full(n, end), sales.recorded[:, :end])
    windows = Windows(panel, study.studied(Schema.fit(panel, Settings(h=16)), panel))
    batch = windows.batch(np.arange(n), np.full(n, end))
    for group, inputs in places.items():
        for name, columns in inputs.items():
            found = getattr(batch, f"{group}_real")[..., slice(*windows.places[group][name])]
            wanted = getattr(expected, f"{group}_real")[..., slice(*columns)]
            torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4, msg=name)
    for name in ("past_mask", "last", "scale"):
        torch.testing.assert_close(getattr(batch, name), getattr(expected, name))


@pytest.mark.parametrize("weekday", ["MON", "THU", "SUN"])
def test_a_week_is_matched_with_those_of_its_iso_number(weekday):
    weeks, frequency = pd.date_range("1965", "2040", freq=f"W-{weekday}"), Frequency("week")
    weeks = weeks[weeks.isocalendar()["week"] < 53]
    for back, days in enumerate(same_weeks(frequency, days_of(weeks, frequency)), start=1):
        found = pd.to_datetime(days, unit="D").isocalendar().to_numpy(int)
        np.testing.assert_array_equal(found, weeks.isocalendar().to_numpy(int) - [back, 0, 0])


def test_the_shipped_weights_are_the_default_recipes_and_take_todays_inputs():
    fields, _ = storage.read(shipped.SHIPPED, shipped.KIND)
    places = examples.pool([0], 1)[1]
    assert fields["places"] == {k: {n: list(p) for n, p in v.items()} for k, v in places.items()}
    assert fields["about"] == {**vars(run.Recipe()), "ranks": 2}
    assert shipped.SHIPPED.stat().st_size < 8e6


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
    whole, resumed = (storage.read(tmp_path / name, shipped.KIND)[1] for name in "ab")
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert not whole["decoder.position"].any()
    assert main([*resumable, "--seed", "1"]) == 1
    further = ["pretrain", str(tmp_path / "c"), "--weights", str(tmp_path / "a"), *flags]
    assert main([*further, "--learning-rate", "1e-9"]) == 0
    torch.testing.assert_close(storage.read(tmp_path / "c", shipped.KIND)[1], whole)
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
