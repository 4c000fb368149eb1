"""The reader accounts for every column and row, and asks once when two readings are left."""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._data import memory
from shmoe.forecast._training.loop import Trainer
from tests.forecast.helpers import read_file, write_file


def shop(days=20, items=("tea", "bun"), start="2025-03-03", freq="D"):
    index = pd.MultiIndex.from_product([pd.date_range(start, periods=days, freq=freq), items])
    qty = np.random.default_rng(0).integers(1, 9, len(index))
    return pd.DataFrame({"qty": qty}, index.rename(["date", "item"])).reset_index()


@pytest.fixture
def read(tmp_path, capsys):
    """Gives the panel and the warnings."""

    def read(table, flags=""):
        capsys.readouterr()
        return read_file(tmp_path, table, flags), capsys.readouterr().err

    return read


@pytest.fixture
def ask(tmp_path, capsys):
    """Gives the question, once the command that comes with it has worked."""

    def ask(table, sep=","):
        assert main(["forecast", str(write_file(tmp_path, table, sep)), "--dry-run"]) == 1
        question = capsys.readouterr().err
        assert main(shlex.split(question.splitlines()[-1])[1:]) == 0, capsys.readouterr().err
        return question

    return ask


def test_a_clean_file_with_harmless_columns_gets_no_warning(read):
    table = shop()
    table = table.assign(row=range(40), label=table["item"].str.upper(), currency="EUR")
    assert read(table.assign(month=table["date"].dt.month))[1] == ""


@pytest.mark.parametrize("name", ["Ticket", "Vorgang", "n"])
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_counter_is_not_the_sales(read, name, order):
    log = shop().loc[lambda t: t.index.repeat(t["qty"])]
    panel, _ = read(log.drop(columns="qty").assign(**{name: 700 + np.arange(len(log)) // 3})[order])
    assert panel.sum().sum() == len(log)


@pytest.mark.parametrize("money", ["Sales", "Value", "Net sales", "Amount"])
@pytest.mark.parametrize("units", ["Quantity", "Units sold", "OrderQty", "Menge"])
def test_a_quantity_outranks_money(read, money, units):
    table = shop().rename(columns={"qty": units})
    table.insert(2, money, 12 * table[units])
    panel, warnings = read(table)
    assert panel.sum().sum() == table[units].sum()
    assert f"not used: {money}" in warnings


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (shop().rename(columns={"qty": "Revenue"}), "Revenue looks like money"),
        (shop().assign(qty=lambda t: "$" + t["qty"].astype(str)), "qty looks like money"),
        (shop().assign(**{"qty shipped": lambda t: t["qty"] // 2}), "qty or qty shipped"),
        (
            shop()
            .rename(columns={"date": "ordered"})
            .assign(sent=lambda t: t["ordered"][::-1].values),
            "--time-col",
        ),
        (
            pd.concat([shop(), shop(1, start="2026-03-09")[:1]]),
            "row 42: date is 2026-03-09.*--until",
        ),
        (
            pd.concat([shop(1, start="2024-03-09")[:1], shop()]),
            "row 2: date is 2024-03-09.*--since",
        ),
        (pd.concat([shop(9, ["a"], freq="W-MON"), shop(9, ["b"], freq="W-THU")]), "--freq W "),
        (
            shop(30, freq="7D").pipe(
                lambda t: t.assign(date=t["date"] + pd.to_timedelta(t.index // 2 % 3, "D"))
            ),
            "--freq W ",
        ),
        (shop(24, freq="SMS"), "--freq 2W|--freq MS"),
        (shop().assign(qty=lambda t: t.groupby("item")["qty"].cumsum()), "looks like a counter"),
        (shop().assign(qty=lambda t: t["qty"].where(t.index % 3 > 0)), "--blanks zero\n"),
        (shop().assign(qty=lambda t: t["qty"].where(t.index % 9 > 0) + 9), "--blanks unknown\n"),
        ("item,Jan,Feb,Mar\na,1,2,3\n", "--year"),
        ("item,lip 23,lis 23\na,1,2\n", "--language"),
    ],
)
def test_two_readings_get_a_question_and_a_command(ask, table, message):
    assert pd.Series([ask(table)]).str.contains(message).all()


def test_all_questions_come_at_once(ask):
    table = "Ware;Tag;Menge bestellt;Menge geliefert\n" + "".join(
        f"a;0{day}/04/2025;{value};{day}0\n" for day, value in enumerate(["1.200", -3, 5, 7], 1)
    )
    question = ask(table)
    assert all(f in question for f in ("--dayfirst", "--target-col", "--decimal", "--negative"))


@pytest.mark.parametrize("stores", [["north", "south"], [11, 12]])
@pytest.mark.parametrize("name", ["Outlet", "store"])
def test_stores_are_added_up_with_a_warning_whose_flags_work(read, stores, name):
    table = pd.concat([shop().assign(**{name: store}) for store in stores])
    panel, warnings = read(table)
    assert f"--id-col {name} item keeps them apart, and --where {name}={stores[0]} " in warnings
    assert len(read(table, f"--id-col {name} item")[0]) == 4
    for condition in (f"{name}={stores[0]}", f"{name}!={stores[0]}"):
        one, warnings = read(table, f"--where {condition}")
        assert (warnings, (2 * one).equals(panel)) == ("", True)
    with pytest.raises(InputError, match=f"no row has {name} = 'west'; it holds {stores[0]}"):
        read(table, f"--where {name}=west")


@pytest.mark.parametrize("lines", [1, 4])
def test_an_id_must_come_back(ask, lines):
    table = pd.concat([shop().assign(branch=n) for n in (1, 2)]).sort_values("date")
    table = table.rename(columns={"item": "family"}).assign(ID=np.arange(80) // lines)
    assert ask(table).endswith("--id-col family branch\n")


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (shop(items=("tea", "Tea")), "ids such as tea, Tea are separate series"),
        (pd.concat([shop(), shop()[:1]]), "2 rows share a series and period"),
        (
            shop().assign(qty=lambda t: t["qty"].mask(t.index == 7, 4000)),
            "'bun' on 2025-03-06: 4000",
        ),
        ("item,2025-01,2025-02,Lead time\na,1,2,30\nb,0,1,14\n", "not used: Lead time"),
    ],
)
def test_what_is_doubtful_is_named(read, table, warning):
    assert warning in read(table)[1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("item,Jan 25,Feb 25,Mrx 25,Apr 25\na,1,2,3,4\n", "'Mrx 25', which is not a date"),
        ("item,Jän 25,Feb 25,Mär 25,Axr 25,Mai 25\na,1,2,3,4,5\n", "'Axr 25', which is not"),
        ("a,2025-01-01,5\na,2025-01-02,6\n", "add a header"),
        ("SKU,When,Units\na,2025-01-01,1\na,2025-01-02,99999999\n", "row 3: Units is 99999999"),
    ],
)
def test_what_cannot_be_read_is_named_in_the_files_words(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def pivot(table):
    return table.assign(date=table["date"].astype(str)).pivot_table("qty", "item", "date")


@pytest.mark.parametrize(
    "twice",
    [
        pd.concat([shop(), shop()[-14:]]),
        pd.concat([shop(), shop()]).sample(frac=1, random_state=0),
        pivot(shop()).iloc[[0, 1, 0]].reset_index(),
    ],
)
def test_rows_that_were_exported_twice_count_once_if_the_user_says_so(ask, read, twice):
    assert ask(twice).endswith("--repeats once\n")
    assert read(twice, "--repeats once")[0].equals(read(shop())[0])
    assert read(twice, "--repeats sum")[0].sum().sum() > shop()["qty"].sum()


@pytest.mark.parametrize(
    ("table", "answer"),
    [
        (
            shop().assign(paid=shop(start="2025-03-05")["date"]).rename(columns={"date": "booked"}),
            "--time-col booked",
        ),
        (shop().assign(date=np.arange(40) // 2 + 1).rename(columns={"date": "n"}), "--time-col n"),
        ("kind,what,2025-01,2025-02\nx,tea,1,0\nx,bun,0,2\n", "--id-col what"),
        ("item,when,qty\n" + "".join(f"a,2025{n:02},{n % 3}\n" for n in range(1, 9)), "--freq MS"),
    ],
)
def test_an_open_column_of_dates_or_ids_is_asked_about(ask, table, answer):
    assert ask(table).endswith(f"{answer}\n")


def test_sales_that_are_alike_by_chance_are_added_up(read):
    log = shop().loc[lambda t: t.index.repeat(t["qty"])].assign(qty=lambda t: 1 + 5 * (t.index % 2))
    assert read(log)[0].sum().sum() == log["qty"].sum()


def test_last_periods_with_no_sale_may_be_yet_to_come(ask, read):
    table = shop().assign(qty=lambda t: t["qty"] * (t.index < 30))
    assert ask(table).endswith("--until 2025-03-17\n")
    assert read(table, "--until 2025-03-22")[0].size == 40


@pytest.mark.parametrize("flags", ["", "--mask-col listed --futr-exog kind"])
def test_a_long_stretch_with_no_row_is_what_the_user_says(ask, read, flags):
    table = shop(90).query("date.dt.month != 4").assign(listed=1, kind="a").drop(index=4)
    assert ask(table).endswith("--holes unknown\n")
    unknown, zero = (read(table, f"{flags} --holes {what}")[0] for what in ("unknown", "zero"))
    assert (zero == 0).sum().sum() == 61
    assert (unknown == 0).sum().sum() == 1
    assert unknown.count().sum() == 120


def test_a_subtotal_that_does_not_add_up_is_still_one(read):
    table = "Group,Item,2025-01,2025-02\nT,a,1,NA\n,b,0,3\nT Total,,1,9\n"
    assert read(table)[0].loc["b"].tolist() == [0, 3]


def test_a_row_a_year(read):
    rows = [
        f"a,{year}," + ",".join(cells)
        for year, cells in ((2024, "1" * 12), (2025, ["2"] * 3 + [""] * 9))
    ]
    header = ",".join(
        ["item", "year", *pd.date_range("2024", periods=12, freq="MS").strftime("%b")]
    )
    assert list(read("\n".join([header, *rows]))[0].loc["a"]) == [1] * 12 + [2] * 3


def test_a_lone_zero_does_not_end_a_slow_item(read):
    table = pd.concat([shop(items=["fast"]), shop(1, ["slow"])], ignore_index=True)
    table.loc[4, "qty"] = 0
    assert read(table)[0].loc["slow"].iloc[-1] == 0
    complete = shop().assign(qty=lambda t: t["qty"] // 4)[:-1]
    assert "1 series end early" in read(complete)[1]


@pytest.mark.parametrize("freq", ["2MS", "6MS", "3D", "2W-MON", "4W-SUN", "BME", "BQE", "BMS"])
def test_the_period_leaves_no_comb_of_zeros(read, freq):
    table = shop(14, freq=freq)
    panel, _ = read(table.drop(index=[10, 11]))
    assert (panel.shape, (panel == 0).sum().sum()) == ((2, 14), 2)


@pytest.mark.parametrize(
    ("freq", "first", "total"),
    [
        ("W", "03-03", 7),
        ("W-SAT", "03-09", 7),
        ("W-WED", "03-06", 7),
        ("2W", "03-03", 14),
        ("Q-APR", "05-01", 92),
    ],
)
def test_days_are_summed_to_the_periods_asked_for(read, freq, first, total):
    panel, _ = read(shop(260).assign(qty=1), f"--freq {freq}")
    assert (panel.columns[0], set(panel.to_numpy().ravel())) == (
        pd.Timestamp(f"2025-{first}"),
        {total},
    )


def test_a_last_week_of_working_days_is_whole(read):
    assert (
        read(shop(20, freq="B").assign(qty=1), "--freq W")[0].to_numpy().tolist() == [[5] * 4] * 2
    )


def test_a_period_with_unknown_days_is_unknown(read):
    table = shop(21, ["a"]).assign(qty=10.0)
    blank, absent = table.assign(qty=table["qty"].mask(table.index == 8)), table.drop(index=8)
    for panel, _ in (read(blank, "--freq W"), read(absent, "--freq W --gaps mask")):
        np.testing.assert_array_equal(panel, [[70, np.nan, 70]])


@pytest.mark.parametrize(
    ("freq", "flags", "each"), [("10min", "", 144), ("h", "--freq D", 24), ("10min", "--freq h", 6)]
)
def test_part_periods_of_readings_are_left_out(read, freq, flags, each):
    table = shop(4 * each + each // 2, ["a"], "2025-03-03 19:00", freq)[2:].assign(qty=1)
    assert set(read(table, flags)[0].to_numpy().ravel()) == {each}


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Europe/London"])
def test_midnights_of_another_zone(read, zone):
    table = shop(40)
    stored = table["date"].dt.tz_localize(zone).dt.tz_convert("UTC")
    assert read(table.assign(date=stored))[0].equals(read(table)[0])


def test_a_dry_run_and_a_refused_output_train_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Trainer, "run", None)
    path, out = write_file(tmp_path, shop(items=["a\x07b"])), tmp_path / "out.xlsx"
    assert main(["forecast", str(path), "--dry-run"]) == 0
    assert "2025-03-06" in capsys.readouterr().out
    for flags, message in (
        (["--out", str(out)], "cannot hold the id"),
        (["--holidays", "XX", "--backtest"], "ISO code"),
    ):
        assert main(["forecast", str(path), "--horizon", "3", *flags]) == 1
        assert message in capsys.readouterr().err


def test_a_panel_too_large_for_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 100)
    with pytest.raises(InputError, match=r"2 series of 20 periods.*the free memory allows"):
        read(shop())


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_free_memory_heeds_the_processs_limit():
    script = (
        "import psutil; from shmoe.forecast._data.memory import free_memory;"
        "p = psutil.Process();"
        "p.rlimit(psutil.RLIMIT_AS, (p.memory_info().vms + 10**8, -1)); print(free_memory())"
    )
    assert 0 < int(subprocess.check_output([sys.executable, "-c", script])) <= 10**8
