"""The default model on drawn demand whose right forecast is plain."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
from benchmarks.forecasting import plain, plain_kinds
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._inputs.holidays import holidays_of
from shmoe.forecast._inputs.pretrained.response import own_slopes
from shmoe.forecast._model import guard, prediction
from shmoe.forecast._model.counts import Counts
from tests.forecast.helpers import MEAN, long_frame

pytestmark = pytest.mark.filterwarnings("ignore:.*mistyped")
SEEDS = range(100, 104)  # none that the guard was designed on


@pytest.mark.parametrize("name", ["season", "trend", "interval", "no_sales", "steady", "promotion"])
def test_drawn_kinds(name):
    cases = [plain_kinds.draw(getattr(plain_kinds, name), seed) for seed in SEEDS]
    misses = [plain.misses(case, plain.fitted(case, int(case.plan is not None))) for case in cases]
    assert np.median(misses) < 0.1
    assert np.sum(np.array(misses) > plain.WRONG) <= 1  # of twelve, whose histories are noisy


def test_steady_demand_needs_little_safety_stock():
    y = np.random.default_rng(0).binomial(400, 0.95, (3, 120))
    model = shmoe.Forecaster(h=9, max_steps=0).fit(long_frame(dict(enumerate(y))))
    right = 1.645 * np.sqrt(9 * 400 * 0.95 * 0.05)
    assert model.stock()["safety_stock"].between(right / 2, 2 * right).all()


def test_an_idle_item_gets_the_stock_that_its_forecast_asks_for():
    rng = np.random.default_rng(0)
    y = {name: rng.poisson(5, 364) * (np.arange(364) < 364 - 20 * name) for name in range(8)}
    model = shmoe.Forecaster(h=14, max_steps=0).fit(long_frame(y))
    asked = model.predict_totals(periods=14, quantiles=0.99)[f"{MEAN}-q-0.99"]
    assert asked[5:].sum() > 0
    assert model.stock(service_level=99)["order_up_to"].tolist() == asked.tolist()


@pytest.mark.parametrize(
    ("place", "feast", "last"),
    [("CN", "春节", "2023-02"), ("CN", "春节", "2024-02"), ("DE", "Karfreitag", "2024-04")],
)
def test_a_moving_feast_takes_its_peak_to_its_month(place, feast, last):
    months = pd.period_range("2014-01", last, freq="M")
    days = pd.Series(pd.to_datetime(holidays_of(place, range(2014, 2025))[feast]))
    lift = np.where(months.isin(days.groupby(days.dt.year).min().dt.to_period("M")), 3, 1)
    y = np.random.default_rng(0).poisson(40 * lift[:-2], (6, len(lift) - 2))
    model = shmoe.Forecaster(h=2, holidays=place, max_steps=1, progress=False)
    found = model.fit(long_frame(dict(enumerate(y)), "2014-01-01", "MS")).predict()
    np.testing.assert_allclose(found.groupby("ds")[MEAN].mean(), 40 * lift[-2:], rtol=0.2)


def overruled(y, level):
    """The means after the guard, of a network that says `level` from every origin."""
    mu, h = torch.full((len(y), 7), float(level)), 7
    network = Counts(torch.expm1(mu).log(), mu, torch.full_like(mu, 1e-4))

    def earlier(rows, _):
        return np.full((len(rows), h), level)

    exposure = np.ones((len(y), y.shape[1] + h))
    return guard.guarded(network, y, exposure, Frequency("day"), earlier).mean.numpy().mean(1)


@pytest.mark.parametrize("rate", [0.05, 1, 30])
def test_the_guard_leaves_a_network_that_is_right(rate):
    y = np.random.default_rng(0).poisson(rate, (300, 150)).astype(np.float32)
    assert np.mean(np.abs(overruled(y, rate) / rate - 1) > 0.1) < 0.05


def test_the_guard_overrules_a_network_that_is_wrong():
    y = np.random.default_rng(0).poisson(30, (50, 150)).astype(np.float32)
    np.testing.assert_allclose(overruled(y, 10), 30, rtol=0.15)


def test_a_pause_does_not_overrule_the_network():
    y = np.where(np.arange(200) < 80, 2, 0).astype(np.float32)[None]
    assert overruled(y, 2) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("origin", [150, 200])
def test_nor_do_the_zeros_before_a_launch(origin):
    y = np.random.default_rng(0).poisson(30, (4, 200))
    y[0, :-2] = 0
    model = shmoe.Forecaster(h=7, max_steps=0).fit(long_frame(dict(enumerate(y))))
    (network, schema, panel), window = model.fitted, (np.array([0]), np.array([origin]))
    means = (
        prediction.predict_windows(network, replace(schema, guarded=guarded), panel, *window).mean
        for guarded in (True, False)
    )
    assert torch.equal(*means)


@pytest.mark.parametrize("slope", [0, 0.5, 1, 2.5])
def test_a_series_keeps_the_panels_lift_unless_its_own_differs(slope):
    rng = np.random.default_rng(0)
    lift = (rng.random((200, 300)) < 0.1).astype(np.float32)
    y = np.where(rng.random(lift.shape) < 0.1, np.nan, rng.poisson(40 * np.exp(slope * lift)))
    found = own_slopes(y.astype(np.float32), lift)
    np.testing.assert_allclose(found, slope, atol=0.2)
    assert slope != 1 or np.mean(found == 1) > 0.97


@pytest.mark.parametrize("flag", [(0, 1), ("none", "fair"), (2.5, 1.2)])
def test_a_planned_peak_is_no_suspect_and_comes_back(flag):
    is_on = np.zeros((8, 104), bool)
    is_on[np.arange(8), 10 * np.arange(8) + 5] = is_on[:, -2] = True
    y = np.random.default_rng(0).poisson(100 * np.where(is_on, [[20]] * 4 + [[3]] * 4, 1))
    y[6, 30], y[7, 75] = 9000, 10**6  # on an ordinary day, and far too large for a planned one
    df = long_frame(dict(enumerate(y)), freq="W-MON")
    df["deal"] = np.where(is_on.ravel(), flag[1], flag[0])
    is_past = df["ds"] < df["ds"].unique()[-4]
    model = shmoe.Forecaster(h=4, futr_exog_list=["deal"], max_steps=1, progress=False)
    assert sorted(model.fit(df[is_past]).suspects["unique_id"]) == [6, 7]
    found = model.predict(df[~is_past].drop(columns="y"))[MEAN].to_numpy().reshape(8, 4)
    np.testing.assert_allclose(found[:6, 2], [2000] * 4 + [300] * 2, rtol=0.35)
