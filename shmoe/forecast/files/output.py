"""Writes a result as CSV, TSV, xlsx or Parquet, by the file's ending. Ids come first."""

from __future__ import annotations

import importlib.util
import re
from pathlib import Path

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast.files.atomic import check_writable, replacing

MAX_SHEET_ROWS = 2**20 - 1
LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
# What a spreadsheet would run as a formula. A signed number is none.
FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+$)")


def check_output(path: str | Path, rows: int = 0) -> None:
    check_writable(path)
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".json", ".gz", ".zip"):
        raise InputError(f"cannot write {path}: the formats are .csv, .tsv, .xlsx and .parquet")
    if suffix in LIBRARIES and not importlib.util.find_spec(LIBRARIES[suffix]):
        raise InputError(f"to write {path}, install shmoe's `files` extra")
    if suffix == ".xlsx" and rows > MAX_SHEET_ROWS:
        raise InputError(f"{rows:,} rows pass a sheet's limit of {MAX_SHEET_ROWS:,}; write a .csv")


def _write_sheet(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if odd := [label for label in frame.iloc[:, 0].unique() if ILLEGAL_CHARACTERS_RE.search(label)]:
        raise InputError(f"a sheet cannot hold the id {odd[0]!r}; write a .csv")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecast")
    sheet.column_dimensions["B"].width = 20  # or dates show as ####
    sheet.append(list(frame.columns))
    for label, *values in frame.itertuples(index=False):
        cell = WriteOnlyCell(sheet, label)
        cell.data_type, cell.number_format = "s", "@"
        sheet.append([cell, *values])
    book.save(path)


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    check_output(path, len(frame))
    suffix, key = Path(path).suffix.lower(), frame.columns[0]
    ids = frame[key].astype("category").map(str)
    frame = frame.assign(**frame.select_dtypes("floating").astype("float64").round(6))
    with replacing(path) as draft:
        if suffix == ".parquet":
            frame.assign(**{key: ids.astype(str)}).to_parquet(draft, index=False)
        elif suffix == ".xlsx":
            _write_sheet(frame.assign(**{key: ids}), draft)
        else:
            guarded = ids.map(lambda label: f"'{label}" if FORMULA.match(label) else label)
            # Without a byte-order mark, Excel reads anything beyond ASCII in a local code page.
            plain = all(label.isascii() for label in ids.unique())
            frame.assign(**{key: guarded}).to_csv(
                draft,
                sep="\t" if suffix == ".tsv" else ",",
                index=False,
                encoding="utf-8" if plain else "utf-8-sig",
            )
