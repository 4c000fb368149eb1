import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import shmoe
from shmoe.forecast import plots
from shmoe.forecast._inputs import windows
from shmoe.forecast._model.routing import regimes
from shmoe.forecast.synthetic import make_store
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales
from tests.parity import needs_cuda


@pytest.fixture(scope="module")
def model():
    return quick(**COVARIATES).fit(sales())


def test_columns_dates_and_ordered_integer_quantiles():
    df = long_frame({i: np.random.default_rng(i).binomial(1, 0.1, 60) * 3 for i in range(40)})
    forecast = quick(max_steps=40).fit(df).predict(level=[90, 60, 80])
    ends = ["lo-90", "lo-80", "lo-60", "hi-60", "hi-80", "hi-90"]
    names = [f"{MEAN}-{end}" for end in ["median", "p-sale", *ends]]
    assert list(forecast) == ["unique_id", "ds", MEAN, *names]
    assert list(forecast["ds"]) == list(pd.date_range("2024-03-01", periods=7)) * 40
    ordered = forecast[[*names[2:5], names[0], *names[5:]]].to_numpy()
    assert ordered.dtype == np.int64
    assert (np.diff(ordered) >= 0).all()
    assert forecast[f"{MEAN}-p-sale"].mean() == pytest.approx(0.1, abs=0.05)


def test_series_of_very_different_sizes_are_each_unbiased():
    rng, means = np.random.default_rng(0), np.repeat([0.05, 5, 5000], 30)
    df = long_frame({i: rng.poisson(m * rng.gamma(8, 1 / 8, 200)) for i, m in enumerate(means)})
    forecast = quick(max_steps=300, batch_size=64, input_size=28).fit(df).predict()
    np.testing.assert_allclose(
        forecast[MEAN].values.reshape(3, -1).mean(1), [0.05, 5, 5000], rtol=0.15
    )


def test_it_learns_promotions_and_is_calibrated():
    model = quick(
        max_steps=250, batch_size=64, futr_exog_list=["promo"], stat_exog_list=["department"]
    )
    store = make_store(items=100, days=150)
    ours, naive, *_ = (row for _, row in model.backtest(store, n_windows=3).iterrows())
    assert ours["RMSSE"] < 0.85 * naive["RMSSE"]
    assert ours["pinball"] < 0.7 * naive["pinball"]
    assert 0.75 < ours["PIT-80"] < 0.85
    future = model.fit(store).make_future_dataframe()
    plain, promoted = (model.predict(future.assign(promo=flag))[MEAN].sum() for flag in (0, 1))
    assert promoted / plain == pytest.approx(np.exp(0.9), rel=0.25)


@pytest.mark.parametrize("alone", [False, True])
def test_degenerate_series_each_get_a_forecast(alone):
    series = {"zeros": [0] * 40, "one sale": [0] * 39 + [2], "length 1": [3], "short": [1] * 13}
    groups = [{k: v} for k, v in series.items()] if alone else [series | {"unknown": [np.nan] * 9}]
    for group in groups:
        forecast = (
            quick(freq="D", input_size=None if alone else 14).fit(long_frame(group)).predict()
        )
        assert len(forecast) == 7 * len(group)
        assert np.isfinite(forecast[MEAN]).all()


def test_each_series_is_forecast_from_its_own_end():
    df = long_frame({"early": [1, 2] * 10, "late": [1, 2] * 15})
    starts = quick().fit(df).predict().groupby("unique_id")["ds"].min()
    assert list(starts) == [pd.Timestamp("2024-01-21"), pd.Timestamp("2024-01-31")]


def test_future_rows_are_joined_by_id_and_date(model):
    future = plan(model).assign(price=np.linspace(1, 3, 21))
    extra = future.assign(ds=future["ds"] + pd.Timedelta(days=7))
    assert_frame_equal(
        model.predict(pd.concat([future, extra]).sample(frac=1)), model.predict(future)
    )
    assert not model.predict(future).equals(model.predict(plan(model)))
    for bad, message in [
        (
            future.assign(ds=future["ds"] + pd.Timedelta(days=1)),
            "no rows for series 'a' on 2024-03-01",
        ),
        (pd.concat([future, future.tail(1)]), "2 rows for series 'c' on 2024-03-07"),
        (future.drop(columns="event"), "no column 'event'"),
        (None, "needs futr_df"),
    ]:
        with pytest.raises(shmoe.InputError, match=message):
            model.predict(bad)


def test_unseen_series_and_categories_take_a_trained_embedding():
    model, new = quick(**COVARIATES, max_steps=30).fit(sales()), sales(ids=["new"])
    assert model.fitted.network.static.tables[0][0].any()
    forecasts = [
        model.predict(plan(model, new).assign(event=name), df=new.assign(shelf=name))[MEAN]
        for name in ("novel", "other", "shelf0")
    ]
    assert forecasts[0].equals(forecasts[1])
    assert not forecasts[0].equals(forecasts[2])


def test_newer_history_needs_no_refit(model):
    assert_frame_equal(model.predict(plan(model), df=sales()), model.predict(plan(model)))
    without_statics = sales().drop(columns=["size", "shelf"])
    assert_frame_equal(model.predict(plan(model), df=without_statics), model.predict(plan(model)))
    newer = sales(periods=70)
    assert model.predict(plan(model, newer), df=newer)["ds"].min() == pd.Timestamp("2024-03-11")


@pytest.mark.parametrize("refit", [False, True])
def test_nothing_after_the_cutoff_reaches_its_forecast(refit):
    df, model = sales(), quick(**COVARIATES, val_size=7)
    late = df["ds"] > "2024-02-15"
    spoiled = df.assign(y=df["y"].mask(late, 10**6), visits=df["visits"].mask(late, 1e6))
    spoiled["weather"] = df["weather"].mask(late, "hail")
    clean, dirty = (model.cross_validation(d, n_windows=2, refit=refit) for d in (df, spoiled))
    first = clean["cutoff"] == "2024-02-15"
    assert first.sum() == 21
    assert_frame_equal(clean[first].drop(columns="y"), dirty[first].drop(columns="y"))
    assert not clean[~first][MEAN].equals(dirty[~first][MEAN])


@pytest.mark.parametrize("dtype", ["int64", "str", "object", "category"])
def test_the_type_of_ids_and_the_order_of_rows_do_not_matter(dtype):
    df = sales(ids=[10, 2, 1])
    expected = quick(**COVARIATES).cross_validation(df)
    other = df.astype({"unique_id": dtype}).sample(frac=1, random_state=0)
    actual = quick(**COVARIATES).cross_validation(other)
    assert actual["unique_id"].dtype == other["unique_id"].dtype
    assert_frame_equal(actual.astype({"unique_id": "int64"}), expected)


def test_renamed_columns_and_a_separate_static_frame(model):
    df = sales().rename(columns={"unique_id": "sku", "ds": "day", "y": "units"})
    static = df.groupby("sku", as_index=False)[["size", "shelf"]].first()[::-1]
    names = {"id_col": "sku", "time_col": "day", "target_col": "units"}
    renamed = quick(**COVARIATES).fit(df.drop(columns=["size", "shelf"]), static, **names)
    expected = model.predict(plan(model)).rename(columns={"unique_id": "sku", "ds": "day"})
    assert_frame_equal(renamed.predict(plan(renamed)), expected)


def test_windows_are_cut_one_batch_at_a_time(monkeypatch):
    sizes, batch = [], windows.Windows.batch
    monkeypatch.setattr(
        windows.Windows, "batch", lambda w, r, *a: sizes.append(len(r)) or batch(w, r, *a)
    )
    store = make_store(items=3000, days=400)  # over a million windows
    assert len(quick().fit(store).predict(level=None)) == 21_000
    assert max(sizes) < 1200
    assert sum(sizes) < 3200


def test_teacher_forcing_ends_early(monkeypatch):
    shares, forward = [], shmoe.SwitchHurdle.forward

    def spy(self, batch, forced=None):
        if torch.is_grad_enabled():
            shares.append(0 if forced is None else forced.float().mean().item())
        return forward(self, batch, forced)

    monkeypatch.setattr(shmoe.SwitchHurdle, "forward", spy)
    quick(max_steps=40).fit(sales())
    assert shares[0] == 1 > shares[2] > 0
    assert not any(shares[12:])


def test_the_hybrid_objective_pulls_the_mean_towards_the_median():
    df = long_frame({i: np.random.default_rng(i).poisson(0.4, 80) for i in range(20)})
    hybrid, plain = (
        quick(max_steps=80, objective=objective, epoch_steps=5).fit(df).predict()[MEAN].mean()
        for objective in ("hybrid", "probabilistic")
    )
    assert hybrid < 0.5 * plain


def test_utilsforecast_reads_the_columns():
    evaluation = pytest.importorskip("utilsforecast.evaluation")
    from utilsforecast import losses

    result = quick().cross_validation(sales()).drop(columns="cutoff")
    measures = [losses.mae, losses.coverage, losses.quantile_loss]
    scores = evaluation.evaluate(result, measures, models=[MEAN], level=[80], agg_fn="mean")
    scores, ours = scores.set_index("metric")[MEAN], quick().backtest(sales()).loc[MEAN]
    assert scores["coverage_level80"] == pytest.approx(ours["coverage-80"])
    assert scores["mae"] == pytest.approx((result["y"] - result[MEAN]).abs().mean())


def test_regimes_and_routing(model):
    y = np.array([[0, 1, 4, 4, 4, 1, 4, 0, 15, np.nan]])
    assert regimes(y, low=0, spike=2).tolist() == [[0, 1, 2, 2, 2, 1, 2, 0, 3, -1]]
    table, recent = model.routing(), sales().groupby("unique_id").tail(14)
    assert table.loc[(1, "All"), "tokens"] == len(recent)
    assert table.loc[(0, "Zero"), "tokens"] == (recent["y"] == 0).sum()
    np.testing.assert_allclose(table.query("tokens > 0").drop(columns="tokens").sum(axis=1), 1)
    assert len(plots.plot_routing(table).axes) == 2


def test_the_plot_shows_history_mean_and_band(model):
    forecast = model.predict(plan(model))
    (axes,) = plots.plot_forecast(sales(), forecast, ["b"]).axes
    assert list(axes.lines[0].get_ydata()) == list(sales().query("unique_id == 'b'")["y"])
    assert list(axes.lines[1].get_ydata()) == list(forecast.query("unique_id == 'b'")[MEAN])
    assert len(axes.collections) == 1


def test_fitting_leaves_the_frame_and_the_global_seed_alone():
    df, state = sales().astype({"y": "float32", "price": "float32"}), torch.get_rng_state()
    before = df.copy()
    quick(**COVARIATES).fit(df)
    assert_frame_equal(df, before)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quick(h=0), "h is 0"),
        (lambda: quick(h=10**6), "limit is 2,000"),
        (lambda: quick(gaps="skip"), "gaps is 'skip'"),
        (lambda: quick(futr_exog_list=["y"]), "'y' is given two roles"),
        (lambda: quick().predict(), "has not been fitted"),
        (lambda: quick().cross_validation(sales(), level=[100]), "a level is 100"),
        (lambda: quick().cross_validation(sales(), n_windows=9), "holds out 63 periods"),
        (lambda: quick(val_size=60).fit(sales()), "val_size is 60"),
        (lambda: quick(device="abacus").fit(sales()), "device 'abacus'"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(shmoe.InputError, match=message):
        call()


@needs_cuda
def test_cuda_matches_the_cpu():
    cpu, gpu = (quick(device=device).fit(sales()).predict()[MEAN] for device in ("cpu", "cuda"))
    np.testing.assert_allclose(gpu, cpu, rtol=1e-2)
