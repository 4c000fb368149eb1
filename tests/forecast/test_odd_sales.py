"""Mistyped sales, lumpy ones, and dates that matter."""

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
from shmoe.forecast._data import suspects
from shmoe.forecast._inputs.scratch.pull import limit_pull
from shmoe.forecast._scoring.backtest import defeats, own_quantiles
from shmoe.forecast.synthetic import make_spare_parts
from shmoe.nn.model import Output
from tests.forecast.helpers import MEAN, long_frame, quick, sales

pytestmark = [
    pytest.mark.accuracy,
    pytest.mark.filterwarnings("ignore:.*mistyped", "ignore:.*beats the model"),
]


def forecasts(y, first="2022-01-01", freq="D", **options):
    options = {"h": 14, "max_steps": 30, "batch_size": 32, "input_size": None, **options}
    model = quick(**options).fit(long_frame(dict(enumerate(y)), first, freq))
    return model.predict().pivot(index="unique_id", columns="ds", values=MEAN)


def steady(series, periods):
    return np.random.default_rng(0).poisson(2, (series, periods)).astype(float)


@pytest.mark.parametrize("policy", ["cap", "keep", "mask"])
def test_wild_cells_are_named_and_set_no_level(policy):
    y = steady(8, 150)
    y[[0, 1, 2], [149, 140, 30]] = 1e5, 3000, 1e7
    with pytest.warns(UserWarning, match=r"3 sales look mistyped.*\n  2 on 2022-01-31: 10000000"):
        means = forecasts(y, outliers=policy).mean(axis=1)
    assert means.between(1.4, 2.8).all(), means


def test_a_series_of_wild_values_moves_no_other():
    y = steady(8, 150)
    y[0, 100::4], y[1, 120:] = 1e6, 5e4
    assert forecasts(y)[2:].mean(axis=1).between(1.5, 2.6).all()


def test_each_policy_and_the_backtests_truth():
    y = steady(2, 60)
    y[0, 57] = 900
    df = long_frame(dict(enumerate(y)))
    seen = [quick(outliers=p).fit(df).fitted.history.y[0, -3] for p in ("keep", "cap", "mask")]
    np.testing.assert_array_equal(seen, [900, np.sort(y[0])[-2], np.nan])
    model = quick().fit(df)
    assert model.predict(df=df).equals(model.predict())
    assert model.suspects[["unique_id", "y"]].values.tolist() == [[0, 900]]
    assert model.cross_validation(df)["y"].max() == 900


@pytest.mark.parametrize("seed", range(5))
def test_real_lumps_are_not_suspects(seed):
    rng, y = np.random.default_rng(seed), steady(6, 400) * [[0], [0], [0], [1], [1], [1]]
    for row, lumps in zip(y, [1, 2, 4, 2, 3, 5], strict=True):
        row[rng.choice(400, lumps, replace=False)] = rng.integers(180, 220, lumps)
    assert not suspects.find(y).rows.size
    parts = make_spare_parts(500, seed=seed)["y"].to_numpy(float).reshape(500, -1)
    assert not suspects.find(parts).rows.size


@pytest.mark.parametrize("start", ["scratch", None])
def test_rare_large_orders_stay_in_the_mean_and_the_upper_quantiles(start):
    y = steady(8, 730)
    y[:3] = 200 * (np.random.default_rng(1).random((3, 730)) < 5 / 365)
    model = quick(max_steps=40, input_size=None, start=start).fit(long_frame(dict(enumerate(y))))
    rare = model.predict(level=99.6).groupby("unique_id").mean()[:3]
    assert (rare[MEAN] / y[:3].mean(1)).between(0.6, 1.6).all()
    assert rare[f"{MEAN}-hi-99.6"].between(120, 500).all()


def test_only_a_wild_windows_gradient_is_scaled():
    raw, target = torch.zeros(2, 4, 3, requires_grad=True), torch.tensor([[0, 1, 5, 2.0]] * 2)
    target[1, 0] = 1e6
    batch = shmoe.Batch(*[None] * 8, torch.ones(2, 4), target, None)
    limited = limit_pull(Output(raw, []), batch, torch.ones(2, 1)).raw
    limited.sum().backward()
    assert torch.equal(limited, raw)
    assert (raw.grad[0] == 1).all()
    assert (raw.grad[1] < 1e-4).all()


def test_a_wild_price_flattens_no_other():
    df = sales(periods=200)
    spreads = [
        quick(hist_exog_list=["visits"]).fit(frame).fitted.schema.past["visits"].spread
        for frame in (df, df.assign(visits=df["visits"].mask(df.index == 9, 1e9)))
    ]
    assert spreads[1] < 3 * spreads[0]


@pytest.mark.parametrize("day", [1, 9, 30, "last"])
def test_a_standing_order(day):
    days = pd.date_range("2022-01-01", "2022-10-31")
    is_due = days.is_month_end if day == "last" else days.day == day
    y = steady(4, len(days))
    y[0] += 60 * is_due
    forecast = forecasts(y[:, :-31], h=31).iloc[0].to_numpy()
    assert 45 < forecast[is_due[-31:]].item() < 80
    assert np.median(forecast) < 4


@pytest.mark.parametrize(
    ("freq", "h", "start"),
    [
        ("D", 45, None),
        ("W-MON", 8, "scratch"),
        ("W-MON", 8, None),
        ("MS", 3, None),
    ],
)
def test_a_peak_in_the_same_weeks_of_each_year(freq, h, start):
    stamps = pd.date_range("2020-01-01", "2023-06-30", freq=freq)
    is_peak = np.asarray(stamps.month == 6) & (stamps.day < 22)
    if freq == "W-MON":
        is_peak = stamps.isocalendar()["week"].between(23, 25).to_numpy(bool)
    y = steady(4, len(stamps))
    y[0] += np.random.default_rng(1).poisson(40, len(stamps)) * is_peak
    forecast = forecasts(y[:, :-h], stamps[0], freq, h=h, start=start).to_numpy()
    is_due = is_peak[-h:]
    assert 29 < forecast[0, is_due].mean() < 55
    assert max(forecast[0, ~is_due].max(), forecast[1:].max()) < 5


def test_holidays_that_move(tmp_path, monkeypatch):
    days = pd.date_range("2021-01-01", "2024-04-10")
    good_fridays = pd.to_datetime(["2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29"])
    closed = days.isin([*good_fridays, *good_fridays + pd.Timedelta(days=3)])
    y = (8 + steady(5, len(days))) * ~closed
    options = {"h": 21, "max_steps": 30, "batch_size": 32, "holidays": "de-by"}
    model = quick(**options).fit(long_frame(dict(enumerate(y[:, :-21])), days[0]))
    by_day = model.predict().groupby("ds")[MEAN].mean()
    assert by_day[closed[-21:]].max() < 0.6 * by_day[~closed[-21:]].min()
    model.save(tmp_path / "model")
    monkeypatch.setattr("holidays.country_holidays", None)
    assert shmoe.Forecaster.load(tmp_path / "model", device="cpu").predict().equals(model.predict())


def test_holidays_need_dates_and_a_place():
    with pytest.raises(shmoe.InputError, match="numbered, not dated"):
        quick(holidays="US").fit(pd.DataFrame({"unique_id": 1, "ds": range(30), "y": 1}))
    with pytest.raises(shmoe.InputError, match="ISO code"):
        quick(holidays="US-XX").fit(sales())


def test_own_quantiles_skip_unknown_sales():
    history = np.array([[np.nan, 5, 0, 0, 2], [np.nan] * 5])
    assert own_quantiles(history, [0.5, 0.6, 0.9])[..., 0].tolist() == [[0, 0], [2, 0], [5, 0]]


def test_the_backtest_says_when_a_simple_rule_wins():
    df = long_frame({"a": [0] * 20 + [50] * 40, "b": [3] * 60})
    with pytest.warns(UserWarning, match="SeasonalNaive, .* beats the model here by RMSE"):
        scores = quick().backtest(df)
    assert scores.loc["RecentMean", "RMSE"] == 0 < scores.loc["OwnQuantiles", "RMSE"]
    assert defeats(scores.loc[[MEAN, "OwnQuantiles"]].assign(RMSSE=[1, 2], RMSE=1, pinball=1)) == []
    errors = quick().backtest(df, 2, by_series=True).set_index("unique_id")
    assert errors.loc["b", ["periods", "sales", "OwnQuantiles-total"]].tolist() == [14, 42, 42]
    assert errors[f"{MEAN}-pinball"].mean() == pytest.approx(
        quick().backtest(df, 2).loc[MEAN, "pinball"]
    )
