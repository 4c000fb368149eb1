"""Plans: closed periods, values that the model has not seen, new items, and holidays."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._inputs.holidays import holidays_of
from shmoe.forecast._paths import tables
from shmoe.forecast.history import History
from shmoe.forecast.settings import Settings
from tests.forecast.helpers import COVARIATES, MEAN, long_frame, plan, quick, sales
from tests.forecast.test_commands import run as run


def with_sundays_closed(periods):
    df = long_frame({name: np.random.default_rng(0).poisson(10, periods) for name in "ab"})
    is_open = df["ds"].dt.day_of_week < 6
    return df.assign(y=df["y"] * is_open, open=is_open * 1)


def test_a_closed_period_is_unknown_before_and_zero_ahead():
    model = shmoe.Forecaster(7, max_steps=0, open_col="open").fit(with_sundays_closed(91))
    ahead = model.make_future_dataframe().assign(open=[1, 0, 0, 1, 1, 1, 1] * 2)
    forecast, is_open = model.predict(ahead).iloc[:, 2:], ahead["open"] == 1
    assert not forecast[~is_open].to_numpy().any()
    assert forecast[MEAN][is_open].between(8, 12).all()
    assert model.predict(ahead[~is_open]).iloc[:, 2:].equals(forecast)
    assert list(model.stock(3, futr_df=ahead)["order"]) == list(
        model.stock(1, futr_df=ahead)["order"]
    )
    with pytest.warns(UserWarning, match="no plan .* gives open"):
        model.predict()
    with pytest.raises(InputError, match=r"open is 2, but must be 1 \(open\)"):
        model.predict(ahead.assign(open=2))


def test_the_command_reads_closed_days_from_the_rows_to_come(run, capsys):
    df = with_sundays_closed(98)
    df.assign(y=df["y"].where(df["ds"] < "2024-04-01")).to_csv("sales.csv", index=False)
    command = "forecast sales.csv --horizon 7 --steps 0 --out o.csv"
    run(f"{command} --open-col open")
    assert list(pd.read_csv("o.csv")[MEAN] > 0) == [*[True] * 6, False] * 2
    assert main(f"{command} --mask-col open --futr-exog open".split()) == 0
    assert "--open-col open" in capsys.readouterr().err


@pytest.fixture(scope="module")
def priced():
    df = sales(periods=100)
    df["price"] = np.random.default_rng(0).choice([0.7, 1], len(df)) * 10.0 ** df["size"]
    df["promo"] = ((df["unique_id"] != "c") & (df["visits"] > 1)) * 1
    model = quick(futr_exog_list=["price", "promo", "event"]).fit(df)
    ahead = model.make_future_dataframe()
    return model, ahead.assign(price=np.repeat([1, 10, 100], 7), promo=1, event="fair")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda d: d.assign(price=1.3 * d["price"]),
            "price is .* 3 series.* 1.3, where it had 0.7 to 1",
        ),
        (lambda d: d.assign(promo=100), "promo is outside"),
        (lambda d: d.assign(promo=np.nan), "promo is empty for 'a', 'b', 'c'"),
        (lambda d: d.assign(event=d["event"].where(d.index > 6)), "event is empty for 'a', and"),
        (lambda d: d.assign(event="Fair"), "event holds 'Fair'"),
        (lambda d: pd.concat([d, d[:3].assign(unique_id="x")]), "'x': only in the plan, and left"),
    ],
)
def test_a_plan_unlike_the_past_is_warned_of(priced, change, message):
    model, ahead = priced
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(ahead)
    with pytest.warns(UserWarning, match=message):
        model.predict(change(ahead))


def test_an_item_that_only_the_plan_has_is_forecast_as_new(priced):
    model, ahead = priced
    wider = pd.concat([ahead, ahead[:7].assign(unique_id="ab")])
    with pytest.warns(UserWarning, match="'ab': only in the plan, and forecast as new"):
        forecast, orders = model.predict(wider), model.stock(futr_df=wider)
    is_new = forecast["unique_id"] == "ab"
    assert (forecast[MEAN][is_new] > 0).sum() == 7
    np.testing.assert_allclose(forecast[MEAN][~is_new], model.predict(ahead)[MEAN], rtol=1e-5)
    assert orders["note"][1] == "new: no sales yet"


def test_a_covariate_that_is_empty_throughout_is_named():
    with pytest.warns(UserWarning, match="covariate visits is empty"):
        quick(hist_exog_list=["visits"]).fit(sales().assign(visits=np.nan))


def test_a_model_of_a_panel_built_by_hand_knows_its_covariates(tmp_path):
    panel = to_panel(df := sales(), None, Settings(**COVARIATES))[0]
    quick().fit(History(panel)).save(tmp_path / "model")
    model = shmoe.Forecaster.load(tmp_path / "model")
    assert model.predict(plan(model), df=df).equals(model.predict(plan(model)))
    with pytest.raises(InputError, match="no column 'event'"):
        model.predict(plan(model), df=df.drop(columns="event"))


@pytest.mark.parametrize("place", ["EG", "ID", "MA", "MY", "SA", "TR", "AZ"])
def test_a_holiday_keeps_its_name_when_its_date_is_only_estimated(place):
    dates = holidays_of(place, range(2010, 2036)).values()
    are_known = [own[0] < "2024" for own in dates for day in own if day > "2035"]
    assert np.mean(are_known) > 0.85


def test_a_citys_holidays_and_a_country_that_lists_sundays():
    years = range(2024, 2025)
    assert ["2024-08-08"] in holidays_of("de-augsburg", years).values()
    assert sum(map(len, holidays_of("SE", years).values())) < 20


def test_sundays_are_no_holiday_in_any_version(monkeypatch):
    import holidays

    def with_sundays(_, __=None, years=None, **___):
        return holidays.SE(years=years, include_sundays=True)

    monkeypatch.setattr(holidays, "country_holidays", with_sundays)
    assert sum(map(len, holidays_of("SE", range(2024, 2026)).values())) < 40


@pytest.mark.parametrize("column", ["Month", "ds"])
def test_totals_by_a_date_are_refused(run, column):
    df = sales()[["unique_id", "ds", "y"]].assign(Month=lambda d: d["ds"].dt.month_name())
    df.to_csv("sales.csv", index=False)
    assert "--freq" in run(f"forecast sales.csv --horizon 7 --total-by {column} --totals t.csv", 1)


def test_the_room_for_paths_counts_the_ids(monkeypatch):
    monkeypatch.setattr(tables, "free_memory", lambda: 10**6)
    df = sales(["a" * 300, "b" * 300]).astype({"unique_id": "string[pyarrow]"})
    with pytest.raises(InputError, match=r"at most 10\d paths"):
        quick().fit(df).simulate(n_paths=1000)


@pytest.mark.parametrize(("lacking", "is_named"), [(1, False), (3, True), (10, True)])
def test_a_horizon_past_the_packages_moving_feasts_is_named(monkeypatch, lacking, is_named):
    import holidays

    def listing(_, __=None, years=(), **___):
        calendar = holidays.HolidayBase()
        for year, i in itertools.product(years or (), range(10)):
            if i >= lacking or year < 2025:
                calendar[f"{year}-{i + 1:02}-05"] = f"feast {i}"
        return calendar

    monkeypatch.setattr(holidays, "country_holidays", listing)
    df = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2024-01-01", "2024-12-30"), "y": 1})
    model = shmoe.Forecaster(h=7, holidays="US", max_steps=0).fit(df)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.predict(df=df[:-30])
        assert not caught
        model.predict()
    assert ["no dates in 2025 for feast 0" in str(w.message) for w in caught] == [True] * is_named


@pytest.fixture(scope="module")
def promoted():
    """A model, and a whole plan with two promotions. One price has lately risen."""
    df = sales(periods=150)[["unique_id", "ds", "y"]]
    is_on = np.random.default_rng(0).random(len(df)) < 0.15
    usual = np.where((df["unique_id"] == "a") & (df["ds"] > "2024-04-10"), 3, 2)
    df = df.assign(promo=1 * is_on, price=usual - 0.5 * is_on, event=np.where(is_on, "ad", "none"))
    model = quick(futr_exog_list=["promo", "price", "event"]).fit(df.assign(y=df["y"] + 9 * is_on))
    ahead = model.make_future_dataframe().assign(promo=0, event="none")
    ahead["price"] = np.repeat([3.0, 2, 2], 7)
    ahead.loc[[2, 9], ["promo", "price"]] = [[1, 2.5], [1, 1.5]]
    return model, ahead


def test_a_plan_may_list_only_its_promotions(promoted):
    model, ahead = promoted
    with pytest.warns(UserWarning, match="lists 2 of 21 periods"):
        assert model.predict(ahead[ahead["promo"] == 1]).equals(model.predict(ahead))
    ordinary = ahead.assign(promo=0, price=np.repeat([3, 2, 2], 7))
    with pytest.warns(UserWarning, match="lists 0 of 21 periods"):
        assert model.predict(ahead[:0]).equals(model.predict(ordinary))


def test_a_plan_that_was_meant_to_be_whole_is_not_filled(promoted):
    model, ahead = promoted
    last_year = ahead[ahead["promo"] == 1].assign(ds=lambda d: d["ds"] - pd.Timedelta(days=364))
    for short in (ahead[:-1], last_year):
        with pytest.raises(InputError, match="needs exactly one"):
            model.predict(short)
    changing = quick(futr_exog_list=["visits"]).fit(sales())
    with pytest.raises(InputError, match="needs exactly one"):
        changing.predict(changing.make_future_dataframe().assign(visits=5)[:2])


def test_a_file_of_promotions_alone_gives_what_a_whole_column_does(run):
    df = sales(periods=67)[["unique_id", "ds", "y"]]
    df["promo"] = 1 * (np.random.default_rng(0).random(len(df)) < 0.2)
    df["y"] = (df["y"] + 9 * df["promo"]).where(df["ds"] < "2024-03-01")
    df.to_csv("whole.csv", index=False)
    df.dropna().drop(columns="promo").to_csv("sales.csv", index=False)
    df[df["promo"] == 1].drop(columns="y").to_csv("promos.csv", index=False)
    run("forecast whole.csv --horizon 7 --steps 2 --out a.csv --futr-exog promo")
    run("forecast sales.csv --horizon 7 --steps 2 --out b.csv --futr-exog promo=promos.csv")
    assert pd.read_csv("a.csv").equals(pd.read_csv("b.csv"))


def test_the_check_takes_a_plan_of_promotions_after_a_day_of_them():
    df = sales().assign(event=lambda d: np.where(d["ds"] == d["ds"].max(), "fair", "none"))
    fair = pd.DataFrame({"unique_id": ["a"], "ds": "2024-03-02", "event": "fair"})
    with pytest.warns(UserWarning, match="lists 1 of"):
        quick(futr_exog_list=["event"]).check(df, fair)
