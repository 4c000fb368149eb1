"""The default model on drawn demand whose right forecast is plain."""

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

pytestmark = [pytest.mark.accuracy, pytest.mark.filterwarnings("ignore:.*mistyped")]
SEEDS = range(100, 104)


def untrained(y, h, start="2022-01-03", freq="W-MON"):
    frame = long_frame(dict(enumerate(y)), start, freq)
    return shmoe.Forecaster(h=h, max_steps=0).fit(frame)


def means(model):
    return model.predict()[MEAN].to_numpy().reshape(-1, model.settings.h)


@pytest.mark.parametrize("kind", plain_kinds.KINDS, ids=lambda kind: kind.__name__)
def test_drawn_kinds(kind):
    cases = [plain_kinds.draw(kind, seed) for seed in SEEDS]
    misses = [plain.misses(case, plain.fitted(case, int(case.plan is not None))) for case in cases]
    assert np.median(misses) < 0.1
    assert np.sum(np.array(misses) > plain.WRONG) <= 1  # of twelve, whose histories are noisy


@pytest.mark.parametrize(("others", "weeks"), [(0, 4), (10, 7), (50, 5)])
def test_a_season_that_was_seen_once_gets_stock(others, weeks):
    rng, phase = np.random.default_rng(0), (np.arange(70) - 20) % 52
    y = rng.poisson(np.vstack([[60 * (phase < weeks)] * 4, *[np.full(70, 8)] * others]))
    stock = untrained(y, 10).stock(lead_time=10)["order_up_to"][:4]
    assert stock.between(60 * weeks, 4 * 60 * weeks).all()


@pytest.mark.parametrize(("others", "fitted"), [(0, 64), (1, 64), (20, 64), (3, 54)])
def test_an_off_season_does_not_tune_the_season_away(others, fitted):
    rates = [60 * ((np.arange(64) - 14) % 52 < 5)] * 5 + [np.full(64, 5)] * others
    df = long_frame(dict(enumerate(np.random.default_rng(0).poisson(rates))), freq="W-MON")
    is_fitted = df.groupby("unique_id").cumcount() < fitted
    model = shmoe.Forecaster(h=10, progress=False).fit(df[is_fitted]).update(df)
    assert (model.stock(lead_time=10)["order_up_to"][:5] > 300).all()


@pytest.mark.parametrize(("factor", "weeks"), [(0, 10), (0.3, 6), (2.5, 8)])
def test_an_event_of_one_year_in_two_does_not_come_back(factor, weeks):
    rng, since = np.random.default_rng(0), np.arange(-120, 0) + 52
    levels = rng.uniform(15, 150, (10, 1))
    y = rng.poisson(levels * np.where((since >= 0) & (since < weeks), factor, 1))
    assert np.mean(means(untrained(y, weeks)) / levels) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("growth", [1.02, 1.01, 0.985])
def test_steady_growth_goes_on(growth):
    rates = 200 * growth ** np.arange(-90, 12)
    y = np.random.default_rng(0).poisson(rates[:90], (10, 90))
    np.testing.assert_allclose(means(untrained(y, 12)).mean(0), rates[90:], rtol=0.1)


@pytest.mark.parametrize(("weeks", "first"), [(13, 5), (20, 10)])
def test_a_finished_peak_is_not_a_short_historys_level(weeks, first):
    rng, time = np.random.default_rng(0), np.arange(weeks)
    levels, is_peak = rng.lognormal(3, 1, (80, 1)), (time >= first) & (time < first + 4)
    y = rng.poisson(levels * (1 + 0.5 * is_peak) * rng.gamma(8, 1 / 8, (80, weeks)))
    assert 0.95 < np.mean(means(untrained(y, 10)) / levels) < 1.15


@pytest.mark.parametrize("zeros", [10, 100])
@pytest.mark.parametrize("others", [0, 20])
def test_a_launch_keeps_its_first_weeks_rate(zeros, others):
    rng = np.random.default_rng(0)
    launch = np.r_[np.zeros(zeros), 11, 14, 12, 10, 13]
    y = np.vstack([launch, *(rng.poisson(r, zeros + 5) for r in np.geomspace(1, 80, others))])
    assert 9 <= means(untrained(y, 8))[0].mean() <= 15


def test_steady_demand_needs_little_safety_stock():
    y = np.random.default_rng(0).binomial(400, 0.95, (3, 120))
    model = shmoe.Forecaster(h=9, max_steps=0).fit(long_frame(dict(enumerate(y))))
    right = 1.645 * np.sqrt(9 * 400 * 0.95 * 0.05)
    assert model.stock()["safety_stock"].between(right / 2, 2 * right).all()


@pytest.mark.parametrize(("every", "pause"), [(1, 25), (5, 30)])
def test_the_guard_does_not_revive_a_steady_item_that_has_stopped(every, pause, monkeypatch):
    time = np.arange(200)
    model = untrained([20 * (time % every == 0) * (time < 200 - pause)], 10, freq="D")
    guarded = means(model)
    monkeypatch.setattr(guard, "guarded", lambda forecast, *_: forecast)
    np.testing.assert_array_equal(guarded, means(model))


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
def test_nor_do_the_zeros_before_a_launch(origin, monkeypatch):
    y = np.random.default_rng(0).poisson(30, (4, 200))
    y[0, :-2] = 0
    model = shmoe.Forecaster(h=7, max_steps=0).fit(long_frame(dict(enumerate(y))))
    window = *model.fitted, np.array([0]), np.array([origin])
    guarded = prediction.predict_windows(*window).mean
    monkeypatch.setattr(guard, "guarded", lambda forecast, *_: forecast)
    assert torch.equal(guarded, prediction.predict_windows(*window).mean)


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
