"""Frames as other programs make them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import shmoe
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales


@pytest.mark.parametrize("library", ["polars", "lazy polars", "pyarrow"])
@pytest.mark.parametrize("time", ["date", "zoned"])
def test_the_answer_is_of_the_frames_kind(library, time):
    module = pytest.importorskip(library.split()[-1])
    df = sales(start=pd.Timestamp("2024-03-01", tz="Europe/Rome" if time == "zoned" else None))

    def convert(frame):
        frame = frame.assign(ds=frame["ds"].dt.date) if time == "date" else frame
        table = pytest.importorskip("pyarrow").table(frame)
        return table if library == "pyarrow" else module.from_arrow(table)

    usual, native = quick(**COVARIATES).fit(df), convert(df)
    model = quick(**COVARIATES).fit(native.lazy() if "lazy" in library else native)
    expected, forecast = usual.predict(plan(usual)), model.predict(convert(plan(usual)))
    results = [forecast, model.make_future_dataframe(), model.cross_validation(native)]
    assert all(type(result) is type(native) for result in results)
    assert all(type(a["ds"]) is type(native["ds"]) and a["ds"][0] is not None for a in results)
    assert convert(expected)["ds"].to_numpy().tolist() == forecast["ds"].to_numpy().tolist()
    np.testing.assert_array_equal(forecast[MEAN].to_numpy(), expected[MEAN])
    assert {type(model.routing()), type(quick().backtest(native, by_series=True))} == {type(native)}


@pytest.mark.parametrize("spell", [lambda v: Decimal(str(v)), float, "{:.2f}".format])
def test_prices_as_objects_are_numbers(spell):
    df = sales()
    model = quick(hist_exog_list=["price", "code"])
    model.fit(df.assign(price=df["price"].map(spell).astype(object), code="007"))
    assert [e.categories for e in model.fitted.schema.past.values()] == [None, ["007"]]


@pytest.mark.parametrize(("freq", "spelling"), [("MS", "%Y%m"), ("W-MON", "%G%V"), ("D", "%Y%m%d")])
def test_dates_as_numbers_get_a_conversion_that_works(freq, spelling):
    dated = long_frame({"a": [1] * 40}, freq=freq)
    df = dated.assign(ds=dated["ds"].dt.strftime(spelling).astype(int))
    with pytest.raises(shmoe.InputError, match="spell dates") as error:
        quick().fit(df)
    assert list(eval(str(error.value).split("with ")[1])) == list(dated["ds"])


@pytest.mark.parametrize("freq", [None, "D"])
@pytest.mark.parametrize("coarser", ["W", "MS", "BME"])
def test_a_daily_model_refuses_longer_periods(freq, coarser):
    with pytest.raises(shmoe.InputError, match="but the model is daily"):
        quick(freq=freq).fit(sales()).predict(df=sales(freq=coarser, periods=12))


@pytest.mark.filterwarnings("ignore:.*count as zero")
def test_a_model_reads_the_sparse_frame_that_it_was_fitted_on():
    model = quick(freq="D").fit(df := sales(freq="W", periods=9))
    assert model.predict(df=df).equals(model.predict())


def test_working_day_months_in_history_and_plan():
    df = sales(freq="BME", periods=37)
    history, future = (df[(df["ds"] > "2026-07-01") == later] for later in (False, True))
    with pytest.warns(UserWarning, match="read as months"):
        model = quick(futr_exog_list=["price"]).fit(history)
    assert model.predict(future.drop(columns="y"))["ds"].dt.is_month_end.sum() == 21


def test_clock_changes():
    df = sales(start=pd.Timestamp("2024-03-01", tz="Europe/Rome"))
    with pytest.raises(shmoe.InputError, match=r"in UTC.*tz_convert"):
        quick().fit(df.assign(ds=df["ds"].dt.tz_convert("UTC")))
    arrow = pd.ArrowDtype(pytest.importorskip("pyarrow").timestamp("us", "Europe/Rome"))
    forecasts = [quick().fit(frame).predict() for frame in (df, df.astype({"ds": arrow}))]
    assert forecasts[0].to_dict() == forecasts[1].to_dict()


def test_history_in_the_place_of_the_plan():
    with pytest.raises(shmoe.InputError, match="df="):
        quick().fit(sales()).predict(sales(periods=70))
    with pytest.warns(UserWarning, match="df="):
        quick(futr_exog_list=["price"]).fit(sales()).predict(sales(periods=70))


def test_an_item_that_is_only_described():
    df, static = sales(), pd.DataFrame({"unique_id": list("abcd"), "weight": [1, 2, 3, 4]})
    with pytest.warns(UserWarning, match="'d': described.*one row on the last date"):
        quick(stat_exog_list=["weight"]).fit(df, static)
    new = pd.DataFrame({"unique_id": ["d"], "ds": df["ds"].max(), "y": np.nan})
    forecast = quick(stat_exog_list=["weight"]).fit(pd.concat([df, new]), static).predict()
    assert (forecast.query("unique_id == 'd'")[MEAN] > 0).sum() == 7


def test_a_level_as_a_share_and_a_stray_date_warn():
    with pytest.warns(UserWarning, match="per cent"):
        quick().fit(sales()).predict(level=0.8)
    df = sales()
    df.loc[5, "ds"] += pd.DateOffset(years=1)
    with pytest.warns(UserWarning, match="row 5: ds is 2025-01-06.*mistyped"):
        quick(gaps="mask").fit(df)
