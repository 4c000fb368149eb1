"""Forecasts from the pretrained network, with no training and after tuning."""

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._training.tuning import Tuner
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales, write_file


def pretrained(h=7, max_steps=0, **options):
    options = {"start": "pretrained", "progress": False, "device": "cpu", **options}
    return shmoe.Forecaster(h, max_steps=max_steps, **options)


@pytest.mark.parametrize(
    ("freq", "periods", "h"),
    [
        ("h", 400, 48),
        ("D", 1500, 400),
        ("D", 20, 7),
        ("B", 90, 10),
        ("W", 60, 8),
        ("ME", 30, 6),
        ("QS", 16, 4),
    ],
)
def test_steady_sales_of_any_period_size_and_horizon(freq, periods, h):
    rng, rates = np.random.default_rng(0), {"a": 2, "b": 30, "c": 2000}
    df = long_frame({k: rng.poisson(rate, periods) for k, rate in rates.items()}, freq=freq)
    means = pretrained(h).fit(df).predict().groupby("unique_id")[MEAN].mean()
    np.testing.assert_allclose(means, df.groupby("unique_id")["y"].mean(), rtol=0.2)


@pytest.mark.parametrize("values", [[3], [0, 0, 0], [np.nan, 2, np.nan], [0, 2**24]])
def test_hardly_any_history(values):
    df = pd.DataFrame({"unique_id": "a", "ds": range(len(values)), "y": values})
    model = pretrained(max_steps=None, freq=1).fit(df)
    assert np.isfinite(model.predict()[MEAN]).all()
    assert np.isfinite(model.predict_totals(periods=3)[MEAN]).all()


def test_covariates_and_holidays_join_without_disturbing_the_start():
    df = sales(periods=200)
    model = pretrained(holidays="US", **COVARIATES).fit(df)
    np.testing.assert_allclose(
        model.predict(plan(model))[MEAN], pretrained().fit(df).predict()[MEAN], rtol=1e-4
    )


def test_a_saved_model_stands_alone_and_a_series_needs_no_others(tmp_path, monkeypatch):
    df = sales(list("abcdef"), periods=420)
    df = df[(df["unique_id"] != "b") | (df["ds"] > "2024-11-01")]
    model = pretrained(max_steps=5, holidays="US", **COVARIATES).fit(df)
    model.save(tmp_path / "model")
    monkeypatch.delattr("shmoe.forecast._model.pretrained.network._read")
    loaded, forecast = shmoe.Forecaster.load(tmp_path / "model"), model.predict(plan(model))
    assert loaded.predict(plan(model)).equals(forecast)
    alone = df[df["unique_id"] == "b"]
    expected = forecast[forecast["unique_id"] == "b"][MEAN]
    np.testing.assert_allclose(
        loaded.predict(plan(model, alone), df=alone)[MEAN], expected, rtol=1e-4
    )
    assert loaded.routing()["tokens"].iloc[0] == 6 * 13


def test_a_backtest_sees_nothing_after_its_cutoff():
    df = sales(periods=420)
    spoiled = df.assign(y=df["y"].mask(df["ds"] > df["ds"].max() - pd.Timedelta(days=7), 50))
    clean, dirty = (pretrained(max_steps=3).cross_validation(d)[MEAN] for d in (df, spoiled))
    assert clean.equals(dirty)


def test_tuning_learns_a_promotion():
    model = pretrained(28, 60, futr_exog_list=["promo"]).fit(make_store(60, 250))
    future = model.make_future_dataframe()
    on, off = (model.predict(future.assign(promo=flag))[MEAN].sum() for flag in (1, 0))
    assert on / off == pytest.approx(np.exp(0.9), rel=0.25)


def test_tuning_that_does_harm_is_dropped():
    settings = pretrained(max_steps=10, learning_rate=1.0).settings
    tuner = Tuner(to_panel(sales(list("abcdefgh"), periods=120), None, settings)[0], settings)
    before = {name: weight.clone() for name, weight in tuner.result.state_dict().items()}
    tuner.run()
    assert tuner.kept == 0
    torch.testing.assert_close(tuner.result.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("new", [quick, pretrained])
def test_going_on_from_the_current_model(new):
    df = sales(periods=90)
    model = new().fit(df[df["ds"] < "2024-03-01"])
    weights = model.fitted.network.state_dict()
    forecast = model.fit(df, start="current", max_steps=0).predict()
    torch.testing.assert_close(model.fitted.network.state_dict(), weights, rtol=0, atol=0)
    assert forecast["ds"].min() == df["ds"].max() + pd.Timedelta(days=1)
    assert np.isfinite(model.fit(df, max_steps=3).predict()[MEAN]).all()


def test_the_command_tunes_and_resumes(tmp_path):
    file = write_file(tmp_path, sales()[["unique_id", "ds", "y"]])
    flags = f"--horizon 7 --start pretrained --steps 3 --checkpoint {tmp_path / 'state'}".split()
    for name in ("a.csv", "b.csv"):
        assert main(["forecast", str(file), *flags, "--out", str(tmp_path / name)]) == 0
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_totals_are_calibrated_with_no_training():
    table = pretrained(28).backtest_totals(make_store(400, 300), periods=28)
    assert table["PIT-80"].iloc[0] == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: shmoe.Forecaster(max_steps=0, d_model=8), "max_steps=0 .* d_model is fixed"),
        (lambda: shmoe.Forecaster(start="pretrained", input_size=9), "input_size is fixed"),
        (lambda: shmoe.Forecaster(start="scratch", max_steps=0), "needs training"),
        (lambda: shmoe.Forecaster(start="warm"), "start is 'warm'"),
        (lambda: quick(start="current").fit(sales()), "this is none"),
        (lambda: quick().fit(sales()).fit(sales(), start="current", h=3), "forecasts 7"),
        (lambda: quick(start="current").backtest(sales()), "has seen the periods"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
