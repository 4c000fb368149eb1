"""The stock list, and its backtest."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import shmoe
from shmoe import InputError
from shmoe.forecast import plots
from shmoe.forecast._model.dependence import FILL_TARGETS, Dependence
from shmoe.forecast._paths.ordering import level_of
from shmoe.forecast.synthetic import make_spare_parts, make_store
from tests.forecast.helpers import MEAN, long_frame, sales
from tests.forecast.test_commands import run as run

COLUMNS = """unique_id lead_time recent_sales last_year_sales expected_demand safety_stock
order_up_to on_hand order note"""


def fitted(df, h=7, **options):
    return shmoe.Forecaster(h, max_steps=0, device="cpu", **options).fit(df)


@pytest.fixture(scope="module")
def model():
    return fitted(sales().assign(lead=lambda d: 1.5 * d["size"]))


def test_it_covers_the_lead_time_and_the_review_as_the_totals_do(model):
    levels = {"a": 50, "b": 90, "c": 99}
    orders = model.stock(lead_time="lead", review=2, service_level=levels)
    assert list(orders) == COLUMNS.split()
    assert list(orders["lead_time"]) == [0, 1.5, 3]
    totals = model.predict_totals(periods={"a": 2, "b": 4, "c": 5}, quantiles=[0.5, 0.9, 0.99])
    assert list(orders["order_up_to"]) == list(np.diag(totals.iloc[:, -3:]))
    np.testing.assert_allclose(orders["expected_demand"], totals[MEAN])
    np.testing.assert_allclose(orders["safety_stock"], orders["order_up_to"] - totals[MEAN])
    assert model.stock(lead_time="lead")["order_up_to"][0] == 0
    assert model.predict_totals(periods="lead")[MEAN][0] == 0


@pytest.mark.parametrize("seed", range(5))
def test_an_order_is_the_least_number_of_packs_that_reaches_the_level(model, seed):
    rng, ids = np.random.default_rng(seed), ["c", "b", "a"]
    on_hand, pack = pd.Series(rng.integers(-5, 30, 3), ids), pd.Series(rng.integers(1, 9, 3), ids)
    orders = model.stock(5, on_hand=on_hand, pack=pack).set_index("unique_id").loc[ids]
    left = orders["order"] + on_hand - orders["order_up_to"]
    assert (orders["order"] % pack == 0).all()
    assert ((left >= 0) & ((left < pack) | (orders["order"] == 0))).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_fill_rate_gets_the_least_stock_that_serves_it(seed):
    rng = np.random.default_rng(seed)
    draws = rng.negative_binomial(0.4, rng.uniform(0.01, 1, (50, 1)), (50, 200)).astype(float)
    draws[0], rate = 0, rng.uniform(0.5, 0.999, 50)
    level = level_of(draws, rate, np.ones(50, bool), np.ones(50, int))
    served, less = (np.minimum(draws, s[:, None]).sum(1) for s in (level, level - 1))
    assert (served >= rate * draws.sum(1)).all()
    assert ((less < rate * draws.sum(1)) | (level == 0)).all()


def test_notes_lots_and_descriptions():
    rng = np.random.default_rng(0)
    series = {f"steady{i}": rng.poisson(1 + i, 364) for i in range(8)}
    series["dead"] = np.r_[rng.poisson(5, 244), [0] * 120]
    series["fifties"] = 50 * (rng.random(364) < 0.06)
    series["launch"] = np.r_[[0] * 358, rng.poisson(8, 6)]
    series["slow"] = np.isin(np.arange(364), [20, 150, 300]) * 1
    df = long_frame(series).assign(description=lambda d: "Our " + d["unique_id"])
    orders = fitted(df, 14).stock(14).set_index("unique_id")
    assert orders.loc["dead", "description"] == "Our dead"
    assert orders.loc["dead", "order"] == 0
    assert orders.loc["fifties", "order_up_to"] in (100, 150)
    notes = orders["note"][orders["note"] != ""].to_dict()
    assert notes == {
        "dead": "idle: no sale for 120 periods",
        "fifties": "sells in lots of 50",
        "launch": "new: first sold 6 periods ago",
    }


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"lead_time": 6, "review": 1.5}, "review period is 7.5, past the horizon of 7"),
        ({"lead_time": -1}, "lead time is -1"),
        ({"service_level": 0.95}, "in per cent"),
        ({"fill_rate": 100}, "fill rate is 100"),
        ({"on_hand": {"a": 1, "b": 2}}, "on hand of series 'c' is missing"),
        ({"pack": 2.5}, "whole number"),
        ({"pack": "shelf"}, "pack of series 'a' is 'shelf0'"),
        ({"on_hand": "stock"}, "no column 'stock'"),
        ({"fill_rate": {"a": 90}, "service_level": {"b": 90}}, "'c' has neither"),
    ],
)
def test_refusals(model, terms, message):
    with pytest.raises(InputError, match=message):
        model.stock(**terms)


def test_another_seed_gives_the_same_stock():
    df = make_spare_parts(150)
    models = (shmoe.Forecaster(6, seed=seed, progress=False, device="cpu") for seed in range(2))
    a, b = (model.fit(df).stock(6)["order_up_to"] for model in models)
    assert np.median(abs(a - b) / np.maximum(a, 1)) < 0.02


def test_the_backtest_reaches_the_fill_rate_and_beats_the_bootstrap():
    df, model = make_store(300, 200).assign(price=2.0), shmoe.Forecaster(14, max_steps=0)
    found = model.evaluate(df, 2)
    filled = found.stock(7, 7, fill_rate=95, n_paths=200)["fill rate"][MEAN]
    assert filled == pytest.approx(0.95, abs=0.03)
    table = found.stock(n_paths=200)
    assert table["service"][MEAN] == pytest.approx(0.95, abs=0.02)
    _, rule, matched = (row for _, row in table.iterrows())
    assert matched["service"] >= rule["service"]
    assert matched["stock"] < 1.05 * rule["stock"]
    np.testing.assert_allclose(table["stock value"], 2 * table["stock"])


def test_the_command_takes_numbers_columns_and_files(run):
    df = sales()[["unique_id", "ds", "y"]].assign(lead=3, price=2.5, name="=Tea")
    df.to_csv("sales.csv", index=False)
    items = pd.DataFrame({"item": list("cba"), "have": [1, 2, 99], "fill": [90, None, None]})
    items.to_csv("items.csv", index=False)
    flags = "--lead-time lead --on-hand have=items.csv --fill-rate fill=items.csv --pack 6"
    out = run(f"forecast sales.csv --steps 0 --stock s.xlsx {flags} --service-level 80 --backtest")
    assert "stock value" in out
    assert openpyxl.load_workbook("s.xlsx").active["B2"].data_type == "s"
    by_id = items.set_index("item")
    expected = fitted(df, 3).stock(3, 0, 80, by_id["fill"], by_id["have"], 6)
    assert list(pd.read_excel("s.xlsx")["order"]) == list(expected["order"])
    assert "need --stock" in run("forecast sales.csv --horizon 7 --out o.csv --pack 6", 1)
    assert "one of them" in run(
        "forecast sales.csv --horizon 7 --stock o.csv --fill-rate 9 --service-level 9", 1
    )


def test_a_slow_items_plot_shows_its_chance_and_size():
    df = long_frame({"slow": 20 * (np.random.default_rng(0).random(300) < 0.05), "fast": [5] * 300})
    figure = plots.plot_forecast(df, fitted(df).predict(), ["slow", "fast"])
    lines = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    assert np.mean(lines["size of a sale"]) == pytest.approx(20, rel=0.25)
    assert 2 < np.mean(lines["chance of a sale"]) < 10
    assert np.mean(lines["mean"]) == pytest.approx(5, rel=0.1)


def test_a_plot_takes_chosen_items_or_the_worst(run, monkeypatch):
    df, drawn, draw = sales(list("abcdefgh")), [], plots.plot_forecast
    df.loc[df.index[55:60], "y"] += 20
    df.to_csv("sales.csv", index=False)
    monkeypatch.setattr(plots, "plot_forecast", lambda *a, **k: drawn.append(a[2]) or draw(*a, **k))
    command = "forecast sales.csv --horizon 7 --steps 0 --plot p.png"
    run(f"{command} --plot-items c b")
    run(f"{command} --plot-worst")
    assert (drawn[0], drawn[1][0]) == (["c", "b"], "a")
    assert "names 'z'" in run(f"{command} --plot-items z", 1)


def test_the_latest_count_of_the_stock_is_taken(run):
    df = sales()[["unique_id", "ds", "y"]].assign(have=lambda d: 200 - d.index)
    df[::-1].to_csv("sales.csv", index=False)
    run("forecast sales.csv --steps 0 --lead-time 3 --on-hand have --stock s.csv")
    assert list(pd.read_csv("s.csv")["on_hand"]) == [141, 81, 21]


def test_a_fill_rate_that_fell_short_in_the_past_is_aimed_higher():
    short = Dependence(filled=tuple(FILL_TARGETS - 0.05))
    np.testing.assert_allclose(short.fill_target(np.array([0.85, 0.9, 0.999])), [0.9, 0.95, 0.999])
    assert Dependence(filled=tuple(FILL_TARGETS**0.5)).fill_target(np.array(0.9)) == 0.9
