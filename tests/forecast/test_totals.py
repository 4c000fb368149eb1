import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import shmoe
from shmoe import InputError
from shmoe.forecast._paths import joint
from shmoe.forecast.plots import plot_cumulative
from tests.forecast.helpers import MEAN, quick, sales
from tests.forecast.test_released import SAVED

IDS = [f"item{i}" for i in range(6)]
STATIC = pd.DataFrame(
    {"unique_id": IDS, "store": [2, 10, 2, 10, 2, 2], "lead": [3, 1, 7, 2, 3, 5]}
).assign(brand=["x", "x", None, "y", "y", "y"])
LEADS = STATIC.set_index("unique_id")["lead"]


@pytest.fixture(scope="module")
def model():
    return quick(static_cols=["lead", "brand"]).fit(sales(IDS), STATIC)


def test_paths_are_counts_with_each_periods_own_distribution(model):
    drawn, forecast = model.simulate(n_paths=4000), model.predict()
    assert list(drawn) == ["unique_id", "ds", "sample_id", MEAN]
    assert drawn[MEAN].dtype == np.int64
    both = drawn.merge(forecast, on=["unique_id", "ds"], suffixes=("", "-mean"))
    sold = (both[MEAN] > 0).groupby([both["unique_id"], both["ds"]]).mean()
    np.testing.assert_allclose(sold, forecast[f"{MEAN}-p-sale"], atol=4 * 0.5 / 4000**0.5)
    cells = drawn.groupby(["unique_id", "ds"])[MEAN]
    assert (abs(cells.mean().to_numpy() - forecast[MEAN]) < 4 * cells.sem().to_numpy()).all()


@pytest.mark.parametrize("by", [None, [], "store", ["brand", "store"], ["shelf"]])
@pytest.mark.parametrize(
    "periods", [4, LEADS, "lead", LEADS.to_dict()], ids=["4", "series", "column", "dict"]
)
def test_totals_are_the_paths_added_up(model, by, periods):
    leads = LEADS * 0 + periods if isinstance(periods, int) else LEADS
    keys = ["unique_id"] if by is None else [by] if isinstance(by, str) else by
    static = STATIC.assign(shelf=["shelf0", "shelf1"] * 3, all=0)

    def added(frame, *others):
        frame = frame.merge(static).astype({MEAN: float})
        step = (frame["ds"] - frame["ds"].min()).dt.days
        frame = frame[step < frame["unique_id"].map(leads)]
        groups = frame.groupby([*(keys or ["all"]), *others], dropna=False)
        return groups.agg({MEAN: "sum", "ds": "max"}).reset_index()

    totals = model.predict_totals(periods=periods, by=by, quantiles=[0.95], n_paths=50, seed=3)
    names = [MEAN + name for name in ("", "-median", "-lo-80", "-hi-80", "-q-0.95")]
    assert list(totals) == [*keys, "ds", *names]
    totals = totals.sort_values(keys, ignore_index=True)
    means = added(model.predict())
    np.testing.assert_allclose(totals[MEAN], means[MEAN], rtol=1e-14)
    assert totals["ds"].equals(means["ds"])
    draws = added(model.simulate(n_paths=50, seed=3), "sample_id")[MEAN].to_numpy().reshape(-1, 50)
    expected = np.quantile(draws, [0.5, 0.1, 0.9, 0.95], axis=1, method="inverted_cdf").T
    is_drawn = totals["ds"] > model.predict()["ds"].min()
    np.testing.assert_array_equal(totals[names[1:]][is_drawn], expected[is_drawn])


def test_one_period_of_one_series_is_the_forecast_itself(model):
    forecast = model.predict().drop(columns=f"{MEAN}-p-sale").astype({MEAN: float})
    assert_frame_equal(model.predict_totals(), forecast)
    assert_frame_equal(model.predict_totals(periods=1), forecast[::7].reset_index(drop=True))


def test_a_seed_gives_its_paths_whatever_the_chunks_and_the_other_series(model, monkeypatch):
    def results():
        return model.simulate(n_paths=20), model.predict_totals(by="store", n_paths=20)

    drawn, totals = results()
    assert not drawn.equals(model.simulate(n_paths=20, seed=1))
    some = model.simulate(n_paths=20, df=sales(IDS).query("unique_id > 'item3'"))
    assert_frame_equal(some, drawn[-len(some) :].reset_index(drop=True))
    monkeypatch.setattr(joint, "CHUNK_DRAWS", 1)
    monkeypatch.setattr(joint, "KEPT_DRAWS", 1)
    for actual, expected in zip(results(), (drawn, totals), strict=True):
        assert_frame_equal(actual, expected, check_exact=True)


def test_cumulative_totals_and_their_plot(model):
    running = model.predict_totals(by="store", cumulative=True, quantiles=0.95)
    third = model.predict_totals(by="store", periods=3, quantiles=0.95)
    assert_frame_equal(running[2::7].reset_index(drop=True), third)
    later = sales(IDS, periods=67).merge(STATIC)
    axes = plot_cumulative(running, later).axes[0]
    mean, service, sold = (line.get_ydata() for line in axes.lines)
    assert (axes.get_title("left"), len(axes.collections)) == ("2", 1)
    np.testing.assert_array_equal([mean, service], running[[MEAN, f"{MEAN}-q-0.95"]][:7].T)
    assert sold[-1] == later.query("store == 2 and ds > '2024-02-29'")["y"].sum()
    with pytest.raises(InputError, match="cumulative=True"):
        plot_cumulative(model.predict_totals())


def test_a_saved_model_keeps_its_columns_and_its_totals(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, asked = shmoe.Forecaster.load(tmp_path / "model"), {"periods": "lead", "by": ["brand"]}
    assert loaded.dependence == model.dependence
    assert_frame_equal(loaded.predict_totals(**asked), model.predict_totals(**asked))


def test_odd_static_columns_do_not_stop_a_fit_or_a_save(tmp_path):
    odd = STATIC.assign(
        launch=pd.to_datetime(["2020-01-01", None] * 3),
        tags=[[1]] * 6,
        kind=pd.Categorical(["b", "a", None] * 2),
        mixed=[1, "a", 2.5] * 2,
        empty=None,
        flag=[True, False] * 3,
    )
    quick(max_steps=1, static_cols=list(odd)[1:]).fit(sales(IDS), odd).save(tmp_path / "model")
    loaded = shmoe.Forecaster.load(tmp_path / "model")
    for name, groups in {"launch": 2, "kind": 3, "mixed": 3, "empty": 1, "flag": 2}.items():
        assert len(loaded.predict_totals(periods=2, by=name, n_paths=10)) == groups


def test_groups_may_come_later_and_in_any_kind_of_frame(model):
    regions = pl.DataFrame({"unique_id": IDS, "region": ["north", None] * 3})
    plan = pl.from_pandas(model.make_future_dataframe())
    totals = model.predict_totals(plan, static_df=regions, by="region", periods=7)
    assert totals["region"].to_list() == [None, "north"]
    assert totals[MEAN].sum() == pytest.approx(model.predict()[MEAN].sum())


def test_an_older_model_has_totals_and_asks_for_a_refit():
    old = shmoe.Forecaster.load(SAVED / "version1.safetensors", device="cpu")
    plan = old.make_future_dataframe().assign(price=2.0, event="none")
    with pytest.warns(UserWarning, match="fit it again"):
        totals = old.predict_totals(plan, periods=7, by="shelf")
    assert totals[MEAN].sum() == pytest.approx(old.predict(plan)[MEAN].sum())


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"periods": 8}, "lead time is 8, past the horizon of 7"),
        ({"periods": LEADS + 1}, "of series 'item2' is 8, past the horizon"),
        ({"periods": 0}, "is 0, but must be a whole number"),
        ({"periods": -2.5}, "is -2.5, but must be a number of periods"),
        ({"periods": True}, "periods is a bool"),
        ({"periods": pd.to_timedelta(LEADS, "D")}, "must be a number of periods"),
        ({"periods": LEADS[1:]}, "of series 'item0' is missing"),
        ({"periods": pd.concat([LEADS, LEADS])}, "names series 'item0' twice"),
        ({"periods": "brand"}, "is 'x', but must be a number"),
        ({"by": "price"}, "no column 'price' with one value a series.*store"),
        ({"by": 3}, "by is 3"),
        ({"by": [], "df": sales(IDS)[:-1]}, "'item0' on 2024-02-29, and 'item5' on 2024-02-28"),
        ({"quantiles": [95]}, "a quantile is 95"),
        ({"n_paths": 0}, "n_paths"),
        ({"n_paths": 10**9}, "the limit for 7 periods"),
    ],
)
def test_a_bad_request_is_named(model, asked, message):
    with pytest.raises(InputError, match=message):
        model.predict_totals(**asked)


def test_too_many_paths_for_a_frame_and_too_few_for_a_quantile(model):
    with pytest.raises(InputError, match=r"100,800,000 rows.*predict_totals"):
        model.simulate(n_paths=1_200_000, df=sales(range(12)))
    with pytest.warns(UserWarning, match="cannot show a chance of 0.001"):
        model.predict_totals(periods=2, quantiles=0.999, n_paths=100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict_totals(periods=2, quantiles=0.999)


def test_the_backtest_scores_totals():
    df = sales(IDS)
    table = quick().backtest_totals(df, 2, STATIC, by="store", service_level=90)
    assert list(table) == ["PIT-80", "pinball", "asked", "reached", "stock"]
    assert list(table.index.unique("total")) == ["each period", "2 periods", "7 periods"]
    assert (table["asked"] == 0.9).all()

    past = df[df["ds"] <= "2024-02-22"]
    stock = quick().fit(past, STATIC).predict_totals(periods=7, quantiles=0.95, n_paths=500)
    stock, sold = stock[f"{MEAN}-q-0.95"], df.drop(past.index).groupby("unique_id")["y"].sum()
    row = quick().backtest_totals(df, 1, STATIC, periods=7).loc["7 periods", MEAN]
    assert row["stock"] == pytest.approx(stock.mean())
    assert row["reached"] == pytest.approx((sold.to_numpy() <= stock).mean())
