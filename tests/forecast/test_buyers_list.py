"""What a buyer gives to the command, and reads in its list."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shmoe
from shmoe.commands import figures
from tests.forecast.test_commands import run as run

ITEMS = [("007", "a/b"), ("007", "c"), ("=1", "c")]
WEEKS = pd.date_range("2023-01-02", periods=60, freq="W-MON")
LIST = "--lead-time 2 --stock orders.csv"
FIT = f"forecast shop.csv --id-col Store Product --steps 0 {LIST}"


@pytest.fixture(autouse=True)
def shop(run):
    rows = [(*item, week) for item in ITEMS for week in WEEKS]
    df = pd.DataFrame(rows, columns=["Store", "Product", "Week"])
    df = df.assign(Units=np.random.default_rng(0).poisson(20, len(df)), Price=2.5)
    df.to_csv("shop.csv", index=False)
    return df["Units"].to_numpy().reshape(3, -1)


def orders():
    return pd.read_csv("orders.csv", dtype={"Store": str})


def test_it_has_their_ids_their_sales_and_round_numbers(run, shop):
    said = run(f"{FIT} --review 1 --save model")
    table = orders()
    assert list(table["Store"]) == ["007", "007", "'=1"]
    assert list(table["Product"]) == ["a/b", "c", "c"]
    assert table["unique_id"].iloc[-1] == "'=1/c"
    assert list(table["recent_sales"]) == list(shop[:, -3:].sum(1))
    assert list(table["last_year_sales"]) == list(shop[:, -52:-49].sum(1))
    assert table["expected_demand"].equals(table["expected_demand"].round(1))
    units = table["order"].sum()
    assert f"3 of 3 lines to order, {units} units, worth {2.5 * units:.2f}" in said
    assert "a shortage is a back order" in said
    assert "--price gives their value" in run(f"forecast --model model {LIST} --review 1")
    assert orders().equals(table.drop(columns="value"))


def test_costs_and_a_file_of_open_orders(run):
    lines = "Product,Store,Ordered on,Due,Qty", "c,007,2024-01-01,2024-03-11,15"
    Path("open.csv").write_text("\n".join([*lines, lines[1]]))
    terms = "--holding-cost 0.2 --shortage-cost 1 --min-order 5 --on-hand 30"
    assert "a shortage is a lost sale" in run(f"{FIT} {terms} --on-order open.csv --save model")
    coming = pd.DataFrame({"unique_id": ["007/c"], "ds": "2024-03-11", "quantity": 30})
    costs = {"holding_cost": 0.2, "shortage_cost": 1, "min_order": 5}
    expected = shmoe.Forecaster.load("model").stock(2, on_hand=30, on_order=coming, **costs)
    assert orders()[["on_order", "order"]].equals(expected[["on_order", "order"]])
    assert list(expected["on_order"]) == [0, 30, 0]

    Path("open.csv").write_text(lines[0])
    run(f"{FIT} --on-order open.csv")
    assert "on_order" not in orders()
    assert "lists no stock-outs" in run(f"{FIT} --sold-out-col out=open.csv")
    Path("open.csv").write_text("")
    assert "no rows" in run(f"{FIT} --on-order open.csv", 1)
    Path("open.csv").write_text("\n".join(lines).replace("Due", "Sent"))
    assert "says when an order is due" in run(f"{FIT} --on-order open.csv", 1)
    Path("open.csv").write_text("\n".join(lines).replace("Qty", "n"))
    assert "--on-order COLUMN=FILE" in run(f"{FIT} --on-order open.csv", 1)
    run(f"{FIT} --on-order n=open.csv")
    assert "one of them" in run(f"{FIT} {terms} --service-level 90", 1)


def test_the_plot_shows_the_shelf_and_what_arrives(run, monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "image", lambda figure, _: drawn.append(figure) or b"")
    run(f"{FIT} --review 1 --on-hand 50 --plot-stock p.png --plot-items 007/c")
    (axes,) = drawn[0].axes
    steps = np.diff(shelf := axes.lines[0].get_ydata())
    assert shelf[0] == 50
    assert (steps[::2] < 0).all()
    np.testing.assert_allclose(steps[1::2], [0, orders()["order"][1]], atol=1e-9)
    assert "needs that" in run("forecast shop.csv --horizon 2 --plot-stock p.png", 1)
