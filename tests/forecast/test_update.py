"""The weekly routine: new rows join a saved model's history."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import shmoe
from shmoe import InputError
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales
from tests.forecast.test_commands import run as run

pytestmark = pytest.mark.filterwarnings("ignore:.*no row count", "ignore:.*nothing is learned")
CUT = "2024-03-24"  # the last day of twelve weeks


def untrained(h=7, **options):
    return shmoe.Forecaster(h, max_steps=0, device="cpu", **options)


def shop():
    """A list of sales with no zeros. One item stops, one is rare, and one is launched."""
    rng = np.random.default_rng(0)
    series = {f"item{i}": rng.poisson(1 + i, 91) for i in range(4)}
    series["stops"] = np.r_[rng.poisson(6, 84), [0] * 7]
    series["rare"] = np.isin(np.arange(91), [3, 40])
    series["launch"] = np.r_[[0] * 86, [4] * 5]
    return long_frame(series).astype({"y": int}).query("y > 0")


@pytest.mark.parametrize("seed", range(12))
def test_any_split_gives_what_the_whole_frame_gives(seed):
    rng, freq = np.random.default_rng(seed), ["D", "W-MON", "ME"][seed % 3]
    df = sales([f"s{i}" for i in range(5)], 40, freq=freq)
    stamps, omits_zeros = df["ds"].unique(), seed % 2
    df.loc[df["unique_id"] == "s4", "y"] += 1
    df = df[(df["unique_id"] != "s0") | (df["ds"] >= stamps[rng.integers(20, 39)])]
    df = df[df["y"] > 0] if omits_zeros else df
    if seed % 4 == 0:
        df["unique_id"] = df["unique_id"].str[1:].astype(int)
    if seed % 4 == 1:
        df["ds"] = df["ds"].dt.tz_localize("Europe/Rome")
    stamps, (cut, overlap) = np.sort(df["ds"].unique()), (rng.integers(22, 32), rng.integers(4))
    model = quick(**COVARIATES, max_steps=1, ends=["series", "shared"][omits_zeros])
    model.fit(df[df["ds"] < stamps[cut]])
    expected = model.predict(plan(model, df), df=df)
    model.update(df[(df["ds"] >= stamps[cut - overlap]) & (df["ds"] < stamps[35])])
    model.update(df[df["ds"] >= stamps[35]].sample(frac=1, random_state=0))
    assert_frame_equal(model.predict(plan(model)), expected)


def test_a_week_of_a_list_of_sales_and_what_it_changed():
    df = shop()
    model = untrained(ends="shared").fit(df[df["ds"] <= CUT])
    expected = model.predict(df=df)
    assert_frame_equal(model.update(df[df["ds"] > CUT]).predict(), expected)
    said = str(model.summary)
    for text in ("new items: 'launch'", "gone quiet: 'stops'", "no new row: 'rare', 'stops'"):
        assert text in said
    assert "7 periods: 'stops' " in said


def test_an_item_that_a_file_with_zeros_lacks_is_unknown():
    df = sales(periods=91)
    model = untrained().fit(df[df["ds"] <= CUT])
    model.update(df[(df["ds"] > CUT) & (df["unique_id"] != "c")])
    assert np.isnan(model.fitted.history.y[2, -7:]).all()
    assert model.predict()["ds"].nunique() == 7


def test_a_correction_wins_and_loses_nothing_else():
    df = shop()
    model = untrained(ends="shared").fit(df)
    expected = model.fitted.history.y.copy()
    expected[1, [9, 80]] = 5, 6
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([9, 80], "D")
    model.update(pd.DataFrame({"unique_id": "item1", "ds": days, "y": [5, 6]}))
    np.testing.assert_array_equal(model.fitted.history.y, expected)


def test_a_gap_stops_and_can_be_filled_later():
    df = shop()
    model = untrained(ends="shared").fit(df[df["ds"] <= "2024-03-17"])
    expected = model.predict(df=df)
    with pytest.raises(InputError, match=r"a row for 2024-03-18 to 2024-03-24.*absent='unknown'"):
        model.update(df[df["ds"] > CUT])
    model.update(df[df["ds"] > CUT], force=True)
    assert np.isnan(model.fitted.history.y[:, -14:-7]).all()
    model.update(df[df["ds"].between("2024-03-18", CUT)])
    assert_frame_equal(model.predict(), expected)


def test_a_closed_sunday_between_two_files_is_zero():
    df = shop().loc[lambda d: d["ds"].dt.day_of_week < 6]
    model = untrained(ends="shared").fit(df[df["ds"] <= CUT])
    expected = model.predict(df=df)
    assert_frame_equal(model.update(df[df["ds"] > CUT]).predict(), expected)


def test_a_large_order_that_comes_back_is_no_longer_a_suspect(tmp_path):
    y = np.random.default_rng(0).poisson(2, 120)
    y[[100, 115]] = 400
    df = long_frame({"a": y})
    with pytest.warns(UserWarning, match="1 sale looks mistyped"):
        untrained().fit(df[:110]).save(tmp_path / "model")
    model = shmoe.Forecaster.load(tmp_path / "model")
    assert "suspect sale of 400 on 2024-04-10" in model.stock()["note"][0]
    np.testing.assert_array_equal(model.update(df[110:]).fitted.history.y[0], y)


@pytest.mark.filterwarnings("ignore:.*mistyped")
def test_suspects_do_not_depend_on_the_other_series():
    rng = np.random.default_rng(0)
    df = long_frame(
        {i: rng.poisson(2, 60) for i in range(12)} | {"one": 1e5 * (np.arange(60) == 50)}
    )
    df["unique_id"] = df["unique_id"].astype(str)
    model = untrained().fit(df)
    alone = model.stock(df=df[df["unique_id"] == "one"])
    assert alone["order"].item() == model.stock()["order"].iloc[-1] < 100


def test_a_refused_update_leaves_the_model_as_it_was():
    df = sales(periods=30, freq="W-MON")
    model = untrained().fit(df)
    before = model.predict()
    with pytest.raises(InputError, match="not among the model's, which are weekly"):
        model.update(df.assign(ds=df["ds"] + pd.Timedelta(days=2)))
    assert model.predict().equals(before)


def test_predict_warns_of_a_frame_that_is_only_the_latest():
    df = sales(periods=91)
    model = untrained().fit(df[df["ds"] <= CUT])
    with pytest.warns(UserWarning, match="only 7 periods .* update"):
        model.predict(df=df[df["ds"] > CUT])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(df=df)
        model.predict(df=sales(["other"], 7))


def test_the_two_commands_of_a_week(run):
    df = shop().assign(name=lambda d: "=The " + d["unique_id"].str.replace(r"\d", "", regex=True))
    for name, rows in {"old": df["ds"] <= CUT, "new": df["ds"] > CUT, "all": df["y"] > 0}.items():
        df[rows].to_csv(f"{name}.csv", index=False)
    assert "horizon is 9" in run("forecast old.csv --lead-time 2 --review 7 --stock s.csv --save m")
    run("forecast all.csv --model m --lead-time 9 --stock all.tsv")
    run("forecast new.csv --model m --no-join --out alone.csv")
    assert pd.read_csv("alone.csv")["unique_id"].nunique() == 5
    assert "new items: 'launch'" in run("forecast new.csv --model m --save m --stock new.tsv")
    run("forecast --model m --stock saved.tsv")
    assert len({Path(f"{name}.tsv").read_text() for name in ("all", "new", "saved")}) == 1
    orders = pd.read_csv("saved.tsv", sep="\t", index_col=0)
    assert orders.loc["rare", "description"] == "'=The rare"
    assert orders.loc["launch", "note"].startswith("new")


def test_the_command_keeps_a_saved_models_own_column_names(run):
    df = sales(range(3), 91)[["unique_id", "ds", "y"]].set_axis(["sku", "day", "qty"], axis=1)
    untrained(id_col="sku", time_col="day", target_col="qty").fit(df[df["day"] <= CUT]).save("m")
    df[df["day"] > CUT].to_csv("new.csv", index=False)
    expected = shmoe.Forecaster.load("m").predict(df=df)
    run("forecast new.csv --model m --save m")
    assert_frame_equal(shmoe.Forecaster.load("m").predict(), expected)
    assert expected[MEAN].min() > 0


def test_rows_of_other_items_alone_say_nothing_of_the_known_ones():
    model = untrained(ends="shared").fit(sales(periods=84))
    other = long_frame({"x": [1] * 7}, "2024-03-25")
    with pytest.raises(InputError, match="have none: 'a', 'b', 'c'"):
        model.update(other)
    model.update(other, absent="unknown")
    assert np.isnan(model.fitted.history.y[:3, -7:]).all()
