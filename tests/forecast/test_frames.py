import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe.forecast._data import cells
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast.settings import Settings
from tests.forecast.helpers import long_frame, quick, sales

NAN = np.nan


def read(df, static_df=None, **options):
    return to_panel(df, static_df, Settings(**options))


def test_absent_days_are_zero_and_empty_cells_unknown():
    df = long_frame({"a": [1, 2, NAN, 4, 5]}).drop(index=1)
    panel, summary = read(df)
    np.testing.assert_array_equal(panel.y, [[1, 0, NAN, 4, 5]])
    assert (summary.gaps, summary.unknown) == (1, 1)
    np.testing.assert_array_equal(read(df, gaps="mask")[0].y, [[1, NAN, NAN, 4, 5]])
    with pytest.raises(shmoe.InputError, match="no row for series 'a' on 2024-01-02"):
        read(df, gaps="error")
    with pytest.warns(UserWarning, match="1 periods with no row count as zero"):
        quick().fit(df)


def test_a_gap_carries_its_covariates_forward():
    df = long_frame({"a": [1, 2, 3, 4]}).assign(price=[5, 6, NAN, 8]).drop(index=1)
    price = read(df, futr_exog_list=["price"])[0].future["price"].values
    np.testing.assert_array_equal(price, [[5, 5, NAN, 8]])


@pytest.mark.parametrize("name", ["available_mask", "in_stock"])
def test_stock_outs_are_unknown(name):
    df = long_frame({"a": [1, 0, 3]}).assign(**{name: [True, False, True]})
    panel, _ = read(df, mask_col=None if name == "available_mask" else name)
    np.testing.assert_array_equal(panel.y, [[1, NAN, 3]])


def test_ends():
    df = long_frame({"a": [1, 2], "b": [3, 4, 5]})
    np.testing.assert_array_equal(read(df)[0].y, [[NAN, 1, 2], [3, 4, 5]])
    np.testing.assert_array_equal(read(df, ends="shared")[0].y, [[1, 2, 0], [3, 4, 5]])


def test_rows_are_summed_before_they_are_mended():
    df = long_frame({"a": [5, 0.4, 1]})
    df = pd.concat([df, df.assign(y=[-2, 0.4, -3])], ignore_index=True)
    panel, summary = read(df, duplicates="sum", negative="clip", fractional="round")
    assert (panel.y.tolist(), summary.rows_summed, summary.mended) == ([[3, 1, 0]], 3, 2)
    with pytest.raises(shmoe.InputError, match="row 3 repeats series 'a' on 2024-01-01"):
        read(df)


@pytest.mark.parametrize("zone", [None, "Europe/Bucharest"])
@pytest.mark.parametrize(
    "freq", ["h", "6h", "D", "B", "W-MON", "2W-SUN", "MS", "ME", "QS", pd.DateOffset(months=1)]
)
def test_frequencies_are_inferred(freq, zone):
    hourly = str(freq).endswith("h")
    start = pd.Timestamp("2024-03-30" if hourly else "2024-03-15", tz=zone)  # before summer time
    dates = pd.date_range(start, periods=47, freq=freq)
    df = pd.DataFrame({"unique_id": 1, "ds": dates[:40], "y": 1})
    assert list(quick(max_steps=1).fit(df).predict()["ds"]) == list(dates[40:])


def test_a_given_frequency_follows_the_datas_own_anchor():
    for given, actual in (("W", "W-WED"), ("M", "MS"), ("MS", "ME")):
        panel, summary = read(
            long_frame({"a": [1] * 6}, freq=actual).drop(index=[1, 3]), freq=given
        )
        assert (panel.y.tolist(), summary.gaps) == ([[1, 0, 1, 0, 1, 1]], 2)


def test_integer_time_stamps():
    df = pd.DataFrame({"unique_id": "a", "ds": range(10, 40, 2), "y": 1})
    assert list(quick(h=2).fit(df).predict()["ds"]) == [40, 42]


@pytest.mark.parametrize("seed", range(10))
def test_every_row_lands_in_its_cell(seed, monkeypatch):
    monkeypatch.setattr(cells, "CHUNK", 17)
    rng = np.random.default_rng(seed)
    df = sales(ids=rng.permutation(12), periods=20).sample(
        frac=rng.uniform(0.2, 1), random_state=seed
    )
    panel, _ = read(df, freq="D", hist_exog_list=["weather"])
    series = panel.ids.get_indexer(df["unique_id"])
    column = panel.grid.get_indexer(df["ds"]) - panel.stop[series] + panel.periods
    codes, categories = panel.past["weather"]
    assert list(panel.y[series, column]) == list(df["y"])
    assert [categories[code] for code in codes[series, column]] == list(df["weather"])
    assert np.nansum(panel.y) == df["y"].sum()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, "row 70: y is -1, but .* negative='clip'"),
        ("y", 0.5, "row 70: y is 0.5, but .* fractional='round'"),
        ("y", 2**24 + 1, "row 70: y is 16777217, but the limit"),
        ("y", np.inf, "row 70: y is inf"),
        ("y", "two", "row 70: y is 'two', not a number"),
        ("unique_id", None, "row 70: unique_id is empty"),
        ("ds", None, "row 70: ds is empty"),
        ("ds", "01/02/2024", "row 70: ds is '01/02/2024'"),
        ("ds", pd.Timestamp("2204-01-11"), "row 70: ds is 2204-01-11.*year mistyped"),
        ("ds", pd.Timestamp("2014-01-11"), "row 70: ds is 2014-01-11.*year mistyped"),
        ("ds", pd.Timestamp("2024-01-11 09:30"), "row 70: .* not among the periods"),
        ("shelf", "other", "series 'b' has several values"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    df = sales().astype({column: object})
    df.loc[70, column] = value
    with pytest.raises(shmoe.InputError, match=message):
        read(df, freq="D", stat_exog_list=["shelf"], fractional="error")


def test_a_huge_panel_is_refused_before_it_is_built():
    dates = pd.date_range("2015-01-01", periods=60_000, freq="h")
    df = pd.DataFrame({"unique_id": np.arange(60_000) % 20_000, "ds": dates, "y": 1})
    with pytest.raises(shmoe.InputError, match="limit of 500,000,000 cells"):
        read(df)
