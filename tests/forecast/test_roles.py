"""Whatever the headers and the other columns, the reading is right or the reader asks."""

import io
import random
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from shmoe.cli import main
from shmoe.forecast._io.report import Unsettled
from tests.forecast.helpers import read_file
from tests.forecast.test_commands import run as run

HEADERS = {
    "date": ["Date", "Datum", "fecha"],
    "item": ["SKU", "Artikel", "idproducto", "Product"],
    "units": ["Qty", "Menge", "Bestellmenge", "Sales"],
    "order": ["Order", "Beleg", "Id"],
    "customer": ["Customer", "Kundennummer", "idcliente"],
    "price": ["Price", "Preis"],
    "cost": ["Cost", "Einkauf"],
    "amount": ["Amount", "Total", "Value"],
    "tax": ["VAT", "MwSt"],
    "stock": ["Stock", "Lager"],
}
DECOYS = list(HEADERS)[3:]


def lines(rng):
    """A list of sales, or a row for each item and day, with every decoy."""
    count, is_log = rng.integers(3, 25), rng.random() < 0.7
    days = pd.date_range("2025-01-13", periods=rng.integers(20, 60))
    if is_log:
        dates = np.sort(rng.choice(days, rng.integers(40, 200)))
        baskets = [rng.choice(count, rng.integers(1, 4), replace=False) for _ in dates]
        order, item = np.arange(len(dates)).repeat(list(map(len, baskets))), np.hstack(baskets)
        units = (
            rng.integers(1, 5, len(item)) if rng.random() < 0.5 else rng.geometric(0.3, len(item))
        )
        date = dates[order]
    else:
        date, item = days.repeat(count), np.tile(np.arange(count), len(days))
        order, units = np.arange(len(item)), rng.poisson(rng.lognormal(1, 1, count)[item])
    price = rng.uniform(2, 60, count).round(rng.choice([0, 2]))[item]
    customers = rng.integers(rng.integers(4, 60), size=order.max() + 1)[order]
    spell = [lambda n: f"X-{n}", lambda n: 410_000 + 7 * n, lambda n: f"{'abcde'[n % 5] * 3} {n}"]
    return pd.DataFrame(
        {
            "date": date,
            "item": list(map(spell[rng.integers(3)], item)),
            "units": units,
            "order": [f"#{n}" for n in order] if rng.random() < 0.5 else 5000 + order,
            "customer": [f"C{n}" for n in customers] if rng.random() < 0.5 else 100 + customers,
            "price": price,
            "cost": (price * 60).round() + rng.integers(4, size=len(item)),
            "amount": (price * units * rng.choice([1, 1.19])).round(2),
            "tax": rng.choice([["7%", "19%"], [7, 19]][rng.integers(2)], count)[item],
            "stock": (
                rng.integers(400, 900, count)[item] - pd.Series(units).groupby(item).cumsum()
            ),
        }
    )


def as_proposed(folder, table):
    """The units by id, and the flags that the reader asked for."""
    flags = []
    for _ in range(3):
        try:
            return read_file(folder, table, shlex.join(flags)).sum(axis=1).to_dict(), flags
        except Unsettled as unsettled:
            flags += unsettled.flags
    raise AssertionError(f"it still asks after {flags}")


def outcome(folder, seed, meaningless):
    rng, chooser = np.random.default_rng(seed), random.Random(seed)
    table = lines(rng)
    names = ["date", "item", "units", *(name for name in DECOYS if rng.random() < 0.5)]
    chooser.shuffle(names)
    headers = [
        f"{'ABCDEFGHIJ'[i]}x" if rng.random() < meaningless else chooser.choice(HEADERS[name])
        for i, name in enumerate(names)
    ]
    found, flags = as_proposed(folder, table[names].set_axis(headers, axis=1))
    return found == units_by_item(table), bool(flags)


@pytest.mark.parametrize("meaningless", [0, 0.5, 1])
def test_the_reading_is_right_or_the_reader_asks(tmp_path, meaningless):
    is_right, asks = np.transpose([outcome(tmp_path, seed, meaningless) for seed in range(40)])
    assert list(np.flatnonzero(~is_right & ~asks)) == []
    assert is_right.mean() >= 0.95  # with the answers that it proposes
    assert meaningless or asks.mean() <= 0.1


@pytest.fixture
def log():
    return lines(np.random.default_rng(3))


def units_by_item(log):
    return log.groupby(log["item"].astype(str))["units"].sum().to_dict()


def with_totals(log, by, above=False):
    """A row under or over each group, with nothing but its sum."""
    parts = []
    for _, rows in log.groupby(by):
        parts += [rows, pd.DataFrame({"units": [rows["units"].sum()]})][:: -1 if above else 1]
    return pd.concat(parts).convert_dtypes()


def under_headings(log, by, spell):
    other = "item" if by == "date" else "date"
    parts = [
        f"{spell(key)},\n" + rows[[other, "units"]].to_csv(index=False, header=False)
        for key, rows in log.groupby(by)
    ]
    return f"{other},units\n" + "".join(parts)


def by_order(log):
    wide = log.pivot(index=["order", "date"], columns="item", values="units").reset_index()
    return wide.assign(paid=120 * wide.iloc[:, 2:].sum(axis=1), till="front").convert_dtypes()


FORMS = {
    "an id on first lines": lambda t: t[["date", "item", "units"]].assign(
        Id=t["order"].mask(t["order"].duplicated())
    ),
    "a code that is mostly empty": lambda t: t[["date", "item", "units"]].assign(
        SKU=t["item"].astype(str).radd("S").where(t.index % 3 == 0)
    ),
    "totals below": lambda t: with_totals(t[["date", "item", "units"]], "item"),
    "totals above": lambda t: with_totals(t[["date", "item", "units"]], "item", True),
    "dated totals": lambda t: pd.concat(
        [t[["date", "item", "units"]], t.groupby("date", as_index=False)["units"].sum()]
    ).convert_dtypes(),
    "dates as headings": lambda t: under_headings(t, "date", "Date: {:%Y-%m-%d}".format),
    "items as headings": lambda t: under_headings(t, "item", str),
    "a row an order": by_order,
    "a row of units": lambda t: (
        t[["date", "item", "units"]].to_csv(index=False).replace("\n", "\n,-,[pcs]\n", 1)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_list_of_sales(tmp_path, log, form):
    assert as_proposed(tmp_path, FORMS[form](log))[0] == units_by_item(log)


def test_a_price_a_quantity_and_their_product_are_not_three_items(tmp_path, log):
    table = log.drop_duplicates("date")[["date", "item", "price", "units"]].round()
    table = table.assign(amount=table["price"] * table["units"])
    with pytest.raises(Unsettled, match=r"each an item .* or measures"):
        read_file(tmp_path, table.set_axis(["Ax", "Bx", "Cx", "Dx", "Ex"], axis=1))


@pytest.mark.parametrize("header", ["Product Total", "Item Weight", "Product Colour", "Item Group"])
def test_a_header_that_only_mentions_an_item_gives_no_ids(tmp_path, log, header):
    table = log[["date", "item", "units"]].set_axis(["Date", "Product Title", "Qty"], axis=1)
    table.insert(1, header, log["price"].round() * (log["units"] if "Total" in header else 1))
    assert as_proposed(tmp_path, table) == (units_by_item(log), [])


def test_a_report_of_a_day_is_one_series(tmp_path):
    counts = np.random.default_rng(0).poisson([900, 60, 30], (40, 3))
    table = pd.DataFrame(counts, columns=["Sessions", "Baskets", "Units shipped"])
    table.insert(0, "Day", pd.date_range("2025-01-13", periods=40))
    assert as_proposed(tmp_path, table) == ({"all": counts[:, 2].sum()}, [])
    assert as_proposed(tmp_path, table.rename(columns={"Units shipped": "Out"}))[1]


def test_a_meter_beside_a_list_of_sales_is_not_proposed(tmp_path, log):
    pages = 2000 + np.random.default_rng(0).integers(900, size=len(log))
    table = log[["date", "item"]].assign(
        reading=log.assign(p=pages).groupby("customer")["p"].cumsum()
    )
    counts = log.groupby(log["item"].astype(str)).size().to_dict()
    assert as_proposed(tmp_path, table) == (counts, ["--count-rows"])


def test_an_empty_column_is_no_candidate(tmp_path, log):
    table = log[["date", "item", "units"]].rename(columns={"item": "Dish"}).assign(SKU=None)
    assert as_proposed(tmp_path, table)[0] == units_by_item(log)


def unclear(log, name="sales.csv"):
    """Nothing tells the items from the customers, and the dates could be either way round."""
    table = log.assign(
        customer="C" + log["customer"].astype(str), item="P" + log["item"].astype(str)
    )
    table = table[["date", "customer", "item", "units"]].set_axis(
        ["Ax", "-Bx", "Cx=1", "Dx"], axis=1
    )
    table.to_csv(name, index=False, date_format="%d/%m/%Y")


def test_elsewhere_it_shows_the_columns_and_one_command_that_works(run, log):
    unclear(log)
    said = run("forecast sales.csv --dry-run", 1)
    assert pd.Series([said]).str.contains(r"Dx +the units sold +\d, \d").all()
    assert main(shlex.split(said.splitlines()[-1])[1:]) == 0


def test_no_command_is_suggested_that_fails_or_gives_nonsense(run):
    rows = (f"2025-01-{13 + i % 9},{'ab'[i % 2]},${i}.50\n" for i in range(30))
    Path("sales.csv").write_text("date,item,paid\n" + "".join(rows))
    assert "--count-rows\n" in run("forecast sales.csv --dry-run", 1)
    assert "To take" not in (said := run("forecast sales.csv --dry-run --since 2026-01-01", 1))
    assert "leaves no sales" in said


@pytest.mark.parametrize("answer", ["Cx=1\n\n", "--nonsense\n--id-col Cx=1\n1\n"])
def test_a_terminal_takes_the_answers_and_a_saved_model_remembers_them(
    run, log, monkeypatch, capsys, answer
):
    week = log[log["date"].between("2025-02-03", "2025-02-09")]
    unclear(log[log["date"] < "2025-02-03"])
    unclear(week, "week.csv")
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdin", stdin := io.StringIO(answer))
        patch.setattr(stdin, "isatty", lambda: True)
        patch.setattr("sys.stderr.isatty", lambda: True)
        assert main(command := "forecast sales.csv --horizon 7 --steps 0 --save m".split()) == 0  # noqa: SIM905
    assert f"shmoe {shlex.join(command)} --id-col Cx=1 --target-col Dx\n" in capsys.readouterr().err
    out = run("forecast week.csv --model m --out o.csv")
    assert "ids from Cx=1" in out
    assert f"to {week['date'].max():%Y-%m-%d}; {week['units'].sum()} units" in out


def test_a_weekly_model_takes_a_week_whose_sunday_is_closed(run):
    days = pd.bdate_range("2025-01-06", "2025-03-29", freq="C", weekmask="1111110")
    table = pd.DataFrame({"date": days, "item": "a", "qty": 2, "state": "paid"})
    table[:-6].assign(state=["void", *["paid"] * 65]).to_csv("sales.csv", index=False)
    table[-6:].to_csv("week.csv", index=False)
    run("forecast sales.csv --freq W --where state!=void --horizon 2 --steps 0 --save m")
    assert "now runs to 2025-03-24" in run("forecast week.csv --model m --save m")


@pytest.mark.parametrize("name", ["-store", "store=x", "--a b"])
def test_suggested_flags_work_for_odd_headers(tmp_path, capsys, log, name):
    table = log[["date", "item", "units"]].assign(**{name: np.where(log.index % 2, "n", "s")})
    read_file(tmp_path, table)
    advice = capsys.readouterr().err.split("; ")[1].split(" picks one")[0]
    apart, one = advice.split(" keeps them apart, and ")
    assert len(read_file(tmp_path, table, apart)) > len(read_file(tmp_path, table, one))


def test_a_remembered_spelling_only_settles_what_a_file_leaves_open(run):
    def write(name, days, spelling, encoding):
        table = pd.DataFrame({"date": pd.date_range(*days), "item": "Łódź", "qty": 2})
        table.to_csv(name, index=False, date_format=spelling, encoding=encoding)

    write("a.csv", ("2025-01-01", "2025-02-02"), "%d/%m/%Y", "cp1250")
    write("b.csv", ("2025-02-03", "2025-02-09"), "%d/%m/%Y", "cp1250")
    write("c.csv", ("2025-02-10", "2025-02-16"), "%m/%d/%Y", "utf-8")
    run("forecast a.csv --encoding cp1250 --horizon 2 --steps 0 --save m")
    for name, end in (("b", "09"), ("c", "16")):
        out = run(f"forecast {name}.csv --model m --save m")
        assert f"has 1 series and now runs to 2025-02-{end}" in out
