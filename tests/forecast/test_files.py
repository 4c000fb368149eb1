"""However a table was saved, it reads as the clean one does."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from shmoe import InputError
from shmoe.forecast._io import text
from shmoe.forecast._io.output import write_table
from shmoe.forecast._reading import sales
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast.settings import Settings

CLEAN = pd.DataFrame(
    {
        "unique_id": np.repeat(["007", "Crème brûlée", "NA"], 4),
        "ds": np.tile(pd.date_range("2024-02-11", periods=4), 3),
        "y": [0, 1200, 3, 0, 1, np.nan, 0, 2, 5, 0, 0, 1],
        "price": np.repeat([1.5, 1234.25, 0.125], 4),
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def read(data, settings=None, **options):
        path = tmp_path / "sales"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        settings = Settings(**({"hist_exog_list": ["price"]} if settings is None else settings))
        df = sales.read(str(path), ReadOptions(**options), settings, {}).df
        return df.astype({"unique_id": str})[[c for c in CLEAN if c in df]].reset_index(drop=True)

    return read


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


SAVED = {
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=|\n" + CSV.replace(",", "|"),
    "spaces": CSV.replace(",", " , "),
    "thousands and currency": CSV.replace("1200.0", '"1,200"').replace("1234.25", '"$1,234.25"'),
    "not available": CSV.replace(",,", ",#N/A,"),
    "other headers": CSV.replace("unique_id,ds,y,price", "SKU,Date,Units Sold,PRICE"),
    "titles": "Sales report, February\nStore 7,,,\n\n" + CSV,
    "empty rows": "\n" + CSV.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": CSV.replace("\n", ",,\n"),
    "total and footnote": CSV + "Total,,1212,\n\nExported on Monday\n",
    "repeated header": CSV.replace("NA,2024-02-11", "unique_id,ds,y,price\nNA,2024-02-11"),
    "invisible differences": CSV.replace("Crème b", "Cre\u0300me\xa0b", 1),
    "pandas index": CLEAN.to_csv(),
    "xlsx": binary(lambda file: CLEAN.to_excel(file, index=False, startrow=2, startcol=1)),
    "parquet": binary(CLEAN.to_parquet),
}


@pytest.mark.parametrize("form", SAVED)
def test_ways_of_saving(read, form):
    assert_frame_equal(read(SAVED[form]), CLEAN, check_dtype=False)


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%Y%m%d",
        "%Y/%m/%d",
        "%d-%b-%y",
        "%B %d, %Y",
        "%a %d %b %Y",
        "%Y-%m-%dT00:00:00Z",
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_date_spellings(read, spelling):
    assert list(read(CLEAN.to_csv(index=False, date_format=spelling))["ds"]) == list(CLEAN["ds"])


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%Y%m"])
def test_one_column_a_month(read, spelling):
    months = pd.date_range("2023-11-01", periods=3, freq="MS")
    df = read(f"Part,{','.join(months.strftime(spelling))},Total\n01,1,,3,4\n", {})
    assert list(df["ds"]) == list(months)
    np.testing.assert_array_equal(df["y"], [1, np.nan, 3])
    assert set(df["unique_id"]) == {"01"}


@pytest.mark.parametrize(
    ("name", "encoding"), [("Молоко пастеризованное", "cp1251"), ("牛乳とチーズのケーキ", "cp932")]
)
def test_other_code_pages(read, name, encoding):
    assert read(CSV.replace("Crème brûlée", name).encode(encoding))["unique_id"][4] == name


def test_one_row_a_sale(read):
    log = "time,product\n2024-01-01 09:13,a\n2024-01-01 17:40,a\n2024-01-03 08:01,b\n"
    df = read(log, {})
    assert (list(df["ds"].dt.day), list(df["ds"].dt.hour), list(df["y"])) == (
        [1, 1, 3],
        [0] * 3,
        [1] * 3,
    )


def test_days_are_summed_to_whole_months(read):
    days = pd.DataFrame({"date": pd.date_range("2024-01-20", "2024-04-10"), "qty": 1})
    totals = read(days.to_csv(index=False), {"freq": "MS"}).groupby("ds")["y"].sum()
    assert totals.to_dict() == {pd.Timestamp("2024-02-01"): 29, pd.Timestamp("2024-03-01"): 31}


def test_ambiguous_dates_name_the_flags(read):
    table = "id,date,qty\na,01/02/2024,1\na,01/03/2024,2\n"
    with pytest.raises(
        InputError, match=r"row 2.*01 February.*02 January.*--dayfirst or --monthfirst"
    ):
        read(table, {})
    assert list(read(table, {}, date_order="dmy")["ds"].dt.month) == [2, 3]


def test_ambiguous_numbers_name_the_flag(read):
    table = "id;date;qty\na;2024-01-01;1.200\n"
    with pytest.raises(InputError, match=r"row 2.*1\.2 or 1200.*--decimal"):
        read(table, {})
    assert list(read(table, {}, decimal=",")["y"]) == [1200]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "no rows of data"),
        ("unique_id,ds,y,price\n", "no rows of data"),
        ("title\n\n" + CSV.replace("1200.0", "12oo"), "row 5: y is '12oo'"),
        (CSV.replace("2024-02-12", "2024-02-30", 1), "row 3: ds is '2024-02-30'"),
        (CSV.replace("Crème brûlée", "Crème, brûlée", 1), "row 6 has more cells"),
        (
            "a,b,c,d,price\n"
            + "".join(f"x,2024-01-1{i},{i % 3},{i % 4},1\n" * 2 for i in range(9)),
            "--target-col",
        ),
        (CSV.replace("price", "Y"), "no column 'price'"),
        (SAVED["xlsx"][:900], "cannot be read"),
        (SAVED["parquet"][:900], "cannot be read"),
        (SAVED["gzip"][:50], "damaged gzip"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text|cannot be read"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_explained(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_the_size_limit_holds_after_unpacking(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="larger than the limit"):
        read(gzip.compress(CSV.encode() * 10))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_ids_stay_text_and_come_back(read, tmp_path, suffix):
    ids, path = ["007", "=1+1", "@cmd", "-5", "1E5", 'é,"x"'], tmp_path / f"out{suffix}"
    write_table(pd.DataFrame({"unique_id": ids, "ds": pd.Timestamp("2024-01-01"), "y": 1}), path)
    assert list(read(path.read_bytes(), {})["unique_id"]) == ids
    if suffix == ".xlsx":
        from openpyxl import load_workbook

        assert {cell.data_type for cell in load_workbook(path).active["A"]} == {"s"}
    elif suffix == ".csv":
        assert "\n'=1+1," in path.read_text(encoding="utf-8-sig")
