"""Writes a result as CSV, TSV, xlsx or Parquet, by the file's ending. Ids come first."""

from __future__ import annotations

import importlib.util
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast.files.atomic import check_writable, replacing

MAX_SHEET_ROWS, MAX_CELL_TEXT = 2**20 - 1, 2**15 - 1
LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
# What a spreadsheet would run as a formula. A signed number is none.
FORMULA = re.compile(r"[=@\t\r]|[+-](?!\d+$)")


def check_output(path: str | Path, rows: int = 0, ids: Iterable[object] = ()) -> None:
    """Raises whatever `write_table` would, so that no training is lost to it."""
    check_writable(path)
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".json", ".gz", ".zip"):
        raise InputError(f"cannot write {path}: the formats are .csv, .tsv, .xlsx and .parquet")
    if suffix in LIBRARIES and not importlib.util.find_spec(LIBRARIES[suffix]):
        raise InputError(f"to write {path}, install shmoe's `files` extra")
    if suffix == ".xlsx" and rows > MAX_SHEET_ROWS:
        raise InputError(f"{rows:,} rows pass a sheet's limit of {MAX_SHEET_ROWS:,}; write a .csv")
    if suffix == ".xlsx":
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

        for label in map(str, ids):
            if ILLEGAL_CHARACTERS_RE.search(label) or len(label) > MAX_CELL_TEXT:
                raise InputError(f"a sheet cannot hold the id {label[:60]!r}; write a .csv")


def _write_sheet(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecast")
    sheet.column_dimensions["B"].width = 20  # or dates show as ####
    sheet.append(list(frame.columns))
    for label, *values in frame.itertuples(index=False):
        cell = WriteOnlyCell(sheet, label)
        cell.data_type, cell.number_format = "s", "@"
        sheet.append([cell, *(None if pd.isna(value) else value for value in values)])
    book.save(path)


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    check_output(path, len(frame), frame.iloc[:, 0].unique())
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
