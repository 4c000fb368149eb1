"""Traps of xlsx, Parquet, zip, languages and outputs."""

import os
import signal
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from babel.dates import format_date, format_skeleton

from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._io import text
from shmoe.forecast._io.output import write_table
from shmoe.forecast._reading import dates, words
from shmoe.forecast._reading.long_form import open_table, to_long
from shmoe.forecast._reading.options import ReadOptions
from tests.forecast.helpers import quick, read_file, sales
from tests.forecast.test_commands import run as run

DAYS = pd.date_range("2025-01-13", periods=4)


def read(path):
    table = open_table(str(path), ReadOptions())
    return to_long(table, ReadOptions(), "y"), table.notes


def workbook(path, cells, item="a"):
    book = openpyxl.Workbook()
    book.active.append(["item", "date", "qty", "check"])
    for day, cell in zip(DAYS, cells, strict=True):
        book.active.append([item, day, cell])
    book.save(path)
    return book


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(old, new))


def test_parquet_decimals_and_lists(tmp_path):
    table = pd.DataFrame({"item": "a", "date": DAYS, "qty": Decimal("2.000"), "tags": [[1]] * 4})
    table.to_parquet(tmp_path / "s")
    df, notes = read(tmp_path / "s")
    assert list(df["y"]) == [2] * 4
    assert "lists or records: tags" in " ".join(notes)


def test_a_parquet_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    pd.DataFrame({"qty": np.zeros(10**5)}).to_parquet(tmp_path / "s")
    monkeypatch.setattr(text, "MAX_BYTES", 10**5)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(tmp_path / "s")


@pytest.mark.parametrize("stored", [b"</f><v></v>", b"</f><v>0</v>"])
def test_formulas_that_were_never_calculated(tmp_path, stored):
    book = workbook(path := tmp_path / "s.xlsx", [1, "=1+1", 3, 4])
    for empty in (b"</f><v />", b"</f><v/>", b"</f><v></v>"):
        rewrite(path, empty, stored)
    with pytest.raises(InputError, match=r"row 3: qty is a formula .* open and save it"):
        read(path)
    book.active["C3"], book.active["D3"] = 2, "=1+1"
    book.save(path)
    assert list(read(path)[0]["y"]) == [1, 2, 3, 4]


def test_a_sheets_numbers_hidden_sheets_and_far_formats(tmp_path):
    book = workbook(path := tmp_path / "s.xlsx", [1, 77, 3, 1.125], item=10.123)
    book.active["Z1048576"].number_format = "0.00"
    hidden = book.create_sheet("settings", 0)
    hidden.append(["item", "date", "qty"])
    hidden.sheet_state, book.active = "veryHidden", 1
    book.save(path)
    rewrite(path, b"<v>77</v>", b"<v>7.0000000000000009</v>")
    df, _ = read(path)
    assert (list(df["y"]), set(df["unique_id"])) == ([1, 7, 3, 1.125], {"10.123"})


LONG = [7612345678901234001 + i for i in range(4)]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (LONG, pa.int64()),
        (list(map(Decimal, LONG)), pa.decimal128(38, 10)),
        ([str(value).encode() for value in LONG], pa.binary()),
    ],
)
def test_parquet_ids_stay_exact_beside_a_null(tmp_path, values, kind):
    columns = {"sku": pa.array([*values, *values, None], kind), "date": DAYS.repeat(4)[:9]}
    pq.write_table(pa.table(columns | {"qty": [1] * 9}), tmp_path / "s")
    options = ReadOptions(where=["sku!="])
    df = to_long(open_table(str(tmp_path / "s"), options), options, "y")
    assert list(df["unique_id"].unique()) == list(map(str, LONG))


def test_formulas_under_a_namespaces_prefix(tmp_path):
    workbook(path := tmp_path / "s.xlsx", [1, "=1+1", 3, 4])
    main = b'="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    rewrite(path, b"<worksheet xmlns" + main, b"<worksheet xmlns" + main + b" xmlns:x" + main)
    for tag in (b"f", b"v"):
        for start in (b"<%s>", b"</%s>", b"<%s />", b"<%s/>"):
            rewrite(path, start % tag, start % (b"x:" + tag))
    with pytest.raises(InputError, match="row 3: qty is a formula"):
        read(path)


@pytest.mark.parametrize("split", ["month", "store"])
def test_a_sheet_a_month_or_a_store(run, split):
    months = pd.period_range("2024-01", periods=6, freq="M").astype(str)
    rows = pd.MultiIndex.from_product([months, ["north", "south"], ["a", "b"]])
    table = rows.to_frame(False, ["month", "store", "item"]).assign(qty=3)
    with pd.ExcelWriter("s.xlsx") as book:
        pd.DataFrame({"key": ["made"], "value": ["today"]}).to_excel(
            book, sheet_name="About", index=False
        )
        for name, part in table.groupby(split):
            part.drop(columns=split).to_excel(book, sheet_name=name, index=False)
    assert run("forecast s.xlsx --dry-run", 1).endswith("--sheet all\n")
    assert "to 2024-06-01; 72 units" in run("forecast s.xlsx --dry-run --sheet all")


def test_sums_beside_the_table_and_months_in_chinese(tmp_path):
    table = ",2023年,,2024年,,,\n品名,11月,12月,1月,2月,,\na,1,2,3,4,,10\nb,0,1,0,2,,3\n"
    found = read_file(tmp_path, table)
    assert found.to_numpy().tolist() == [[1, 2, 3, 4], [0, 1, 0, 2]]
    assert found.columns[0] == pd.Timestamp("2023-11-01")


def test_a_sheet_takes_a_zoned_models_wall_clock(run):
    quick().fit(sales().assign(ds=lambda d: d["ds"].dt.tz_localize("Asia/Tokyo"))).save("m")
    run("forecast --model m --out o.xlsx")
    assert pd.read_excel("o.xlsx")["ds"].min() == pd.Timestamp("2024-03-01")


def test_a_zipped_file(tmp_path):
    table = pd.DataFrame({"item": "a", "date": DAYS, "qty": 2})
    with zipfile.ZipFile(tmp_path / "s.zip", "w") as archive:
        archive.writestr("export/sales.csv", table.to_csv(index=False))
        archive.writestr("__MACOSX/._sales.csv", "")
    assert list(read(tmp_path / "s.zip")[0]["y"]) == [2] * 4
    with zipfile.ZipFile(tmp_path / "s.zip", "a") as archive:
        archive.writestr("more.csv", "")
    with pytest.raises(InputError, match=r"holds 2 files .*; unpack"):
        read(tmp_path / "s.zip")


@pytest.mark.parametrize("language", [*words.LANGUAGES.split(), "ja", "ko", "zh", "sw"])
def test_each_language_reads_back_what_babel_writes(language):
    days = pd.date_range("2023-11-25", periods=14, freq="31D")
    months = pd.date_range("2023-11-01", periods=14, freq="MS")
    forms = [
        (days, [format_date(d, form, language) for d in days])
        for form in ("medium", "long", "full")
    ]
    forms += [
        (months, [format_skeleton(s, m, locale=language) for m in months])
        for s in ("yMMM", "yMMMM")
    ]
    for expected, texts in forms:
        for given in {language, language if language in ("ja", "ko", "zh", "sw") else None}:
            found = dates.read_dates(pd.Index(texts), None, str, dates.Hints([], language=given))
            assert list(found) == list(expected), texts[0]
            assert given or dates.is_date(texts[0]), texts[0]


@pytest.mark.parametrize("year", ["2024 год", "Jahr 2024", "2024年", "2024 \u0433."])
def test_a_year_with_its_word(tmp_path, year):
    table = f",{year},,\nItem,Jan,Feb,Mar\na,1,2,3\n"
    assert read_file(tmp_path, table).columns[-1] == pd.Timestamp("2024-03-01")


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_no_row_starts_inside_an_id(tmp_path, suffix):
    path, ids = tmp_path / f"o.{suffix}", ["a\r=2+2", "b\n=3"]
    write_table(pd.DataFrame({"unique_id": ids, "ds": DAYS[0], "y": 1}), path)
    assert list(read(path)[0]["unique_id"]) == ids


def test_the_standard_output_is_appended_to_and_holds_only_the_result(run):
    Path("all.csv").write_text("before\n")
    flags = "forecast sales.csv --horizon 2 --steps 0 --out /dev/stdout"
    with open("all.csv", "a") as stream:
        subprocess.run([sys.executable, "-m", "shmoe", *flags.split()], stdout=stream, check=True)
    first, header, *rows = Path("all.csv").read_text().splitlines()
    assert (first, header[:9], len(rows)) == ("before", "unique_id", 6)


def test_long_names_and_links(run, monkeypatch):
    command = "forecast sales.csv --horizon 2 --steps 0 --out"
    run(f"{command} {'n' * 248}.csv")
    monkeypatch.delattr("shmoe.Forecaster.fit")
    os.symlink("nowhere/o.csv", "dangling.csv")
    os.symlink("loop.csv", "loop.csv")
    for name in ("dangling.csv", "loop.csv", "n" * 300):
        assert "cannot write" in run(f"{command} {name}", 1)


def test_a_terminated_write_leaves_no_draft(run, monkeypatch):
    def write(_, draft, **__):
        Path(draft).write_text("half")
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(pd.DataFrame, "to_csv", write)
    with pytest.raises(SystemExit, match="143"):
        main("forecast sales.csv --horizon 2 --steps 0 --out o.csv".split())  # noqa: SIM905
    assert os.listdir() == ["sales.csv"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--backtest --checkpoint c", "add --out or --save"),
        ("--stock s.csv --lead-time 1e300", "past the horizon"),
        ("--undo --out o.csv", "needs --model"),
        ("--totals t.csv --total-by y", "groups series"),
        ("--totals t.csv --service-level 99.99999999999", "at most 99.9999"),
        ("--out o.csv --level 99.99999999999999", "at most 99.9999"),
    ],
)
def test_flags_that_cannot_work(run, flags, message):
    assert message in run(f"forecast sales.csv --horizon 2 {flags}", 1)


def test_torch_out_of_memory(run, monkeypatch):
    monkeypatch.setattr("shmoe.Forecaster.fit", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert "more memory" in run("forecast sales.csv --horizon 2 --out o.csv", 1)
