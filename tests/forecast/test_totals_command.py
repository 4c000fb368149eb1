from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import shmoe
from shmoe.forecast._data.cells import match_ids
from tests.forecast.helpers import MEAN, sales
from tests.forecast.test_commands import run as run

TRAIN = "--horizon 7 --steps 1"


def records():
    df = sales(["n/a1", "n/b1", "=s/a1", "=s/b1"])
    store, item = df["unique_id"].str.split("/", expand=True).T.to_numpy()
    table = pd.DataFrame({"store": store, "item": item, "date": df["ds"], "qty": df["y"]})
    return table.assign(lead=(table["item"] == "a1") * 3 + 2)


def test_lead_times_from_a_column_a_file_or_the_saved_model(run):
    df = records().query("store == 'n'").drop(columns="store")
    df.to_csv("long.csv", index=False)
    df.drop(columns="lead").to_csv("plain.csv", index=False)
    df.groupby("item")["lead"].first().to_csv("items.csv")
    flags = "--service-level 97.5 --lead-time lead"
    out = run(
        f"forecast long.csv {TRAIN} {flags} --totals a.csv --save m --backtest --plot-totals p.png"
    )
    assert "lead time SwitchHurdle" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    run(f"forecast plain.csv {TRAIN} {flags}=items.csv --totals b.csv")
    run(f"forecast --model m {flags} --totals c.csv")
    run(f"forecast plain.csv --model m {flags} --totals d.csv")
    assert len({Path(f"{name}.csv").read_text() for name in "abcd"}) == 1
    expected = shmoe.Forecaster.load("m").predict_totals(periods="lead", quantiles=0.975)
    written = pd.read_csv("a.csv")
    assert list(written["ds"]) == ["2024-03-05", "2024-03-02"]
    pd.testing.assert_frame_equal(written.iloc[:, 2:], expected.iloc[:, 2:], atol=1e-6)


def test_groups_keep_series_apart_in_any_layout_and_stay_text(run):
    df = records().drop(columns="lead")
    df.to_csv("long.csv", index=False)
    df.pivot(index=["store", "item"], columns="date", values="qty").to_csv("wide.csv")
    df.pivot(index=["date", "store"], columns="item", values="qty").to_csv("items.csv")
    for name in ("long", "wide", "items"):
        flags = "--total-by store --lead-time 3" + " --layout items" * (name == "items")
        out = run(f"forecast {name}.csv {TRAIN} {flags} --totals {name}.tsv")
        assert "4 series" in out
    assert len({Path(f"{name}.tsv").read_text() for name in ("long", "wide", "items")}) == 1
    assert list(pd.read_csv("long.tsv", sep="\t")["store"]) == ["'=s", "n"]

    run(f"forecast long.csv {TRAIN} --total-by item store --totals t.xlsx --save m")
    rows = list(openpyxl.load_workbook("t.xlsx").active.iter_rows())
    assert len(rows) == 1 + 4 * 7
    assert [(cell.value, cell.data_type) for cell in rows[1][:2]] == [("a1", "s"), ("=s", "s")]
    run("forecast --model m --total-by --totals all.csv")
    assert list(pd.read_csv("all.csv"))[:2] == ["ds", MEAN]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--totals t.csv --lead-time 8", "past the horizon of 7"),
        ("--totals t.csv --lead-time price", "no column 'price' with one value a series"),
        ("--totals t.csv --total-by region", "no column 'region'"),
        ("--totals t.csv --service-level 0.95", "must be in per cent"),
        ("--totals t.csv --paths 0", "n_paths"),
        ("--out t.csv --lead-time 3", "need --totals"),
        ("--totals sales.csv", "named twice"),
    ],
)
def test_a_bad_request_is_refused_before_training(run, flags, message, monkeypatch):
    monkeypatch.delattr("shmoe.forecast._training.loop.Trainer.run")
    assert message in run(f"forecast sales.csv {TRAIN} {flags}", 1)


def test_other_files_may_spell_an_id_with_invisible_differences(run):
    df = sales(["Crème b", "nut"])
    df.to_csv("sales.csv", index=False)
    flags = "--futr-exog promo=days.csv --stat-exog kind=items.csv --lead-time lead=items.csv"
    for out, name in (("a.csv", "Crème b"), ("b.csv", "Cre\u0300me\xa0b")):
        items = pd.DataFrame({"item": [name, "nut"], "lead": [2, 5], "kind": ["x", "y"]})
        items.to_csv("items.csv", index=False)
        days = pd.DataFrame({"date": pd.date_range(df["ds"].min(), periods=90)})
        days = items[["item"]].merge(days, how="cross")
        days.assign(promo=days.index % 3 // 2).to_csv("days.csv", index=False)
        assert "has no" not in run(f"forecast sales.csv {TRAIN} {flags} --totals {out}")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()


def test_an_id_never_takes_the_row_of_its_look_alike():
    def match(wanted, found):
        return list(match_ids(pd.Index(wanted), pd.Index(found)))

    assert match(["a b", "a\xa0b"], ["c", "a\xa0b"]) == [-1, 1]
    assert match(["a b", "c"], ["a\tb", "a\xa0b"]) == [-1, -1]
    assert match(["c", "a b", 7], ["7", "d", "a\xa0b"]) == [-1, 2, 0]


def test_invisible_differences_change_neither_groups_nor_draws(run):
    text = sales(["Crème", "nut"]).assign(dept="Café").to_csv(index=False)
    Path("a.csv").write_text(text)
    Path("b.csv").write_text(text.replace("è", "e\u0300").replace("é", "e\u0301", 1))
    for name in "ab":
        run(f"forecast {name}.csv {TRAIN} --total-by dept --totals {name}.tsv")
    assert Path("a.tsv").read_text() == Path("b.tsv").read_text()


def test_a_lead_time_that_names_a_group_is_written_as_it_was_given(run):
    records().query("store == 'n'").to_csv("long.csv", index=False)
    run(f"forecast long.csv {TRAIN} --lead-time lead --total-by lead --totals a.csv")
    assert list(pd.read_csv("a.csv", dtype=str)["lead"]) == ["2", "5"]
