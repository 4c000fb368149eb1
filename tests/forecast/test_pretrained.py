"""Forecasts from the pretrained network, with no training and after tuning."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import shmoe
from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._inputs.pretrained import regression, rhythm
from shmoe.forecast._paths import learning
from shmoe.forecast._training.batches import Batches
from shmoe.forecast._training.run import Run
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales, write_file

pytestmark = pytest.mark.accuracy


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
    with pytest.warns(UserWarning, match="nothing is learned of price, event, .* holidays"):
        model = pretrained(holidays="US", **COVARIATES).fit(df)
    np.testing.assert_allclose(
        model.predict(plan(model))[MEAN], pretrained().fit(df).predict()[MEAN], rtol=1e-4
    )


def test_a_saved_model_stands_alone_and_a_series_needs_no_others(tmp_path, monkeypatch):
    df = sales(list("abcdef"), periods=420)
    df = df[(df["unique_id"] != "b") | (df["ds"] > "2024-11-01")]
    model = pretrained(max_steps=5, holidays="US", **COVARIATES).fit(df)
    model.save(tmp_path / "model")
    monkeypatch.delattr("shmoe.forecast._store.pretrained._read")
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


@pytest.mark.parametrize(
    ("items", "periods", "freq", "flag"),
    [(6, 200, "D", [0, 1]), (20, 36, "MS", [0.0, 250.0]), (3, 100, "W", ["none", "leaflet"])],
)
def test_a_small_file_is_enough_to_learn_a_covariate(items, periods, freq, flag):
    rng = np.random.default_rng(0)
    is_on = (rng.random((items, periods)) < 0.2).astype(int)
    df = long_frame(dict(enumerate(rng.poisson(3 + 12 * is_on))), freq=freq)
    df = df.assign(promo=np.array(flag)[is_on.ravel()], noise=rng.normal(size=len(df)))
    model = pretrained(6, 1, futr_exog_list=["promo", "noise"]).fit(df)
    ahead = model.make_future_dataframe().assign(promo=flag * 3 * items, noise=1.0)
    means = model.predict(ahead)[MEAN].groupby(ahead["promo"], sort=False).mean()
    np.testing.assert_allclose(means, [3, 15], rtol=0.2)


def test_a_price_acts_against_its_own_items_usual_one():
    rng, usual = np.random.default_rng(0), np.geomspace(1, 50, 8)
    ratios = rng.choice([0.7, 0.85, 1], (8, 30)).repeat(7, axis=1)
    df = long_frame(dict(enumerate(rng.poisson(4 / ratios**2))))
    model = pretrained(7, 1, futr_exog_list=["price"])
    model.fit(df.assign(price=(usual[:, None] * ratios).ravel()))
    for ratio in (0.7, 0.85, 1):
        ahead = model.make_future_dataframe().assign(price=ratio * usual.repeat(7))
        assert model.predict(ahead)[MEAN].mean() == pytest.approx(4 / ratio**2, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_price_step_that_meets_one_items_new_level_is_no_effect(seed):
    rng, is_later = np.random.default_rng(seed), np.arange(300) >= 230
    rates, prices = np.full((8, 300), 10.0), np.full((8, 300), 2.0)
    rates[0, is_later], prices[0, is_later] = 4, 1.98
    df = long_frame(dict(enumerate(rng.poisson(rates)))).assign(price=prices.ravel())
    assert not pretrained(7, 1, futr_exog_list=["price"]).fit(df).fitted.schema.effects


def test_price_steps_that_bear_each_other_out_are_one():
    rng = np.random.default_rng(0)
    prices = np.where(np.arange(300) >= rng.integers(150, 270, (12, 1)), 1.6, 2)
    df = long_frame(dict(enumerate(rng.poisson(40 / prices**2)))).assign(price=prices.ravel())
    model = pretrained(7, 1, futr_exog_list=["price"]).fit(df)
    ahead = model.make_future_dataframe()
    cheap, dear = (model.predict(ahead.assign(price=p))[MEAN].mean() for p in (1.6, 2))
    assert cheap / dear == pytest.approx((2 / 1.6) ** 2, rel=0.15)


def test_the_names_of_the_series_change_no_forecast():
    df = make_store(40, 200)
    ids = df["unique_id"].unique()
    names = dict(zip(ids, np.random.default_rng(0).permutation(len(ids)), strict=True))
    renamed = df.assign(unique_id=df["unique_id"].map(names)).sort_values(["unique_id", "ds"])
    runs = [
        Run(to_panel(frame, None, settings)[0], settings).train()
        for frame in (df, renamed)
        for settings in [pretrained(14, 20, futr_exog_list=["promo"]).settings]
    ]
    assert runs[0].kept == runs[1].kept
    torch.testing.assert_close(
        *(run.trainer.result.state_dict() for run in runs), atol=1e-4, rtol=0
    )


def test_a_new_item_starts_from_its_kin():
    rng, rates = np.random.default_rng(0), {"bread": 20, "tools": 0.5}
    series = {f"{k} {i}": rng.poisson(rate, 60) for k, rate in rates.items() for i in range(15)}
    df = long_frame(series | {f"{kind} new": np.full(60, np.nan) for kind in rates})
    df["kind"] = df["unique_id"].str.split().str[0]
    model = pretrained(7, 1, stat_exog_list=["kind"]).fit(df)
    assert np.ptp(model.fitted.schema.effects["covariate kind"]) == pytest.approx(np.log(40), 0.05)
    means = model.predict().groupby("unique_id")[MEAN].mean()
    assert 14 < means["bread new"] < 28
    assert means["tools new"] < means["bread new"] / 8


@pytest.mark.parametrize("seed", range(3))
def test_the_regression_finds_effects_beside_each_groups_level(seed):
    rng = np.random.default_rng(seed)
    groups, number = np.arange(20_000) // 50, rng.normal(size=20_000)
    codes, effects = rng.choice(4, 20_000, p=[0.1, 0.6, 0.2, 0.1]), np.array([0.8, 0, -1, 0])
    number += (levels := rng.normal(size=400)[groups])  # which a plain regression would mistake
    counts = rng.poisson(np.exp(levels + 0.3 * number + effects[codes])).astype(float)
    counts[::7] = np.nan
    regressors = {"number": regression.Regressor(number), "code": regression.Regressor(codes, 5)}
    found = regression.fit(counts, groups, regressors)
    np.testing.assert_allclose(found["number"], [0.3], atol=0.02)
    np.testing.assert_allclose(found["code"], [*effects, 0], atol=0.06)


def test_the_default_is_pretrained_unless_the_network_is_the_users_own():
    def is_pretrained(**options):
        model = shmoe.Forecaster(7, max_steps=1, progress=False, **options).fit(sales())
        return model.fitted.schema.peers is not None

    assert is_pretrained()
    for options in ({"d_model": 8}, {"input_size": 9}, {"objective": "hybrid"}):
        assert not is_pretrained(**options)


def test_a_checkpoint_of_a_run_from_scratch_resumes_as_one(tmp_path):
    options = {"max_steps": 4, "progress": False, "checkpoint": tmp_path / "state"}
    expected = shmoe.Forecaster(7, start="scratch", **options).fit(sales()).predict()
    assert shmoe.Forecaster(7, **options).fit(sales()).predict().equals(expected)
    with pytest.raises(InputError, match="other data or settings"):
        shmoe.Forecaster(7, start="pretrained", **options).fit(sales())


def test_a_tunings_checkpoint_outlives_the_weights_that_it_began_from(tmp_path, monkeypatch):
    df, options = make_store(20, 120), {"max_steps": 12, "checkpoint_steps": 5}
    expected, take = pretrained(**options).fit(df).predict(), Batches.take

    def interrupted(batches, step):
        if step == 7:
            raise KeyboardInterrupt
        return take(batches, step)

    monkeypatch.setattr(Batches, "take", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pretrained(checkpoint=tmp_path / "state", **options).fit(df)
    monkeypatch.undo()
    monkeypatch.delattr("shmoe.forecast._store.pretrained._read")
    assert pretrained(checkpoint=tmp_path / "state", **options).fit(df).predict().equals(expected)
    with pytest.raises(InputError, match="other data or settings"):
        pretrained(checkpoint=tmp_path / "state", **options).fit(sales())


def test_errors_are_learned_once_and_only_for_those_who_need_them(tmp_path, monkeypatch):
    learn, found = learning.learn, []
    monkeypatch.setattr(learning, "learn", lambda run: found.append(learn(run)) or found[-1])
    model = pretrained().fit(make_store(20, 120))
    model.predict()
    assert not found
    copied = pickle.loads(pickle.dumps(model))
    model.save(tmp_path / "model")
    (first,) = found
    assert first.windows
    assert copied.dependence == shmoe.Forecaster.load(tmp_path / "model").dependence == first
    assert model.fit(make_store(30, 120)).dependence.windows > first.windows


@pytest.mark.parametrize("seed", range(3))
def test_the_rhythm_tells_steady_peers_from_drifting_and_seasonal_ones(seed):
    rng, alive = np.random.default_rng(seed), np.arange(36) >= np.arange(60)[:, None] // 3
    noise, season = rng.normal(5, 1, (60, 36)), np.tile(rng.normal(size=(60, 12)), 3)

    def errors(values):
        found = rhythm.rhythm(values, alive, 60)[len(rhythm.BANDS) :]
        return dict(zip(rhythm.BANDS, 2 * np.sinh(2 * np.array(found)), strict=True))

    assert max(map(abs, errors(noise).values())) < 3
    assert errors(noise + 0.3 * rng.normal(size=noise.shape).cumsum(1))[1, 1] > 6
    assert errors(noise + season)[12, 12] > 6 > errors(noise + season)[1, 1]


def test_tuning_that_does_harm_is_dropped():
    settings = pretrained(max_steps=10, learning_rate=1.0).settings
    tuner = Run(to_panel(sales(list("abcdefgh"), periods=120), None, settings)[0], settings)
    before = {name: weight.clone() for name, weight in tuner.result.state_dict().items()}
    tuner.train()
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
