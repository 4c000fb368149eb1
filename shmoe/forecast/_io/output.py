"""Writes a result as CSV, TSV, xlsx or Parquet, by the file's ending."""

from __future__ import annotations

import csv
import importlib.util
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._io.atomic import check_writable, replacing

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
                raise InputError(
                    f"a sheet cannot hold the id or label {label[:60]!r}; write a .csv"
                )


def _write_sheet(frame: pd.DataFrame, path: Path, keys: int) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecast")
    sheet.column_dimensions[get_column_letter(keys + 1)].width = 20  # or dates show as ####

    def text(label: str | None) -> object:
        cell = WriteOnlyCell(sheet, label)
        cell.data_type, cell.number_format = "s", "@"
        return cell

    zoned = frame.select_dtypes("datetimetz")  # a sheet has only the wall clock
    frame = frame.assign(**{name: column.dt.tz_localize(None) for name, column in zoned.items()})
    sheet.append(list(map(text, frame.columns)))
    for row in frame.itertuples(index=False):
        values = [None if pd.isna(value) else value for value in row]
        sheet.append(
            [text(value) if value and isinstance(value, str) else value for value in values]
        )
    book.save(path)


def _guarded(label: str) -> str:
    return f"'{label}" if FORMULA.match(label) else label


def write_table(
    frame: pd.DataFrame, path: str | Path, keys: int = 1, numbers: Sequence[str] = ()
) -> None:
    """The first `keys` columns are written as text, but for those among `numbers`. So are later
    ones that hold neither numbers nor dates."""
    later = frame.iloc[:, keys:].select_dtypes(["object", "string", "category"])
    texts = {
        name: frame[name].astype("category").map(cells.label, na_action="ignore")
        for name in (*frame.columns[:keys], *later)
        if name not in numbers
    }
    used = [*map(str, frame), *(v for column in texts.values() for v in column.dropna().unique())]
    check_output(path, len(frame), used)
    suffix = Path(path).suffix.lower()
    frame = frame.assign(**frame.select_dtypes("floating").astype("float64").round(6))
    with replacing(path) as draft:
        if suffix == ".parquet":
            plain = {name: c.astype(str).where(c.notna()) for name, c in texts.items()}
            frame.assign(**plain).to_parquet(draft, index=False)
        elif suffix == ".xlsx":
            _write_sheet(frame.assign(**texts), draft, keys)
        else:
            guarded = {name: c.map(_guarded, na_action="ignore") for name, c in texts.items()}
            frame.assign(**guarded).to_csv(
                draft,
                sep="\t" if suffix == ".tsv" else ",",
                header=[_guarded(str(name)) for name in frame],
                index=False,
                # The csv module does not quote a carriage return that ends none of its own lines.
                quoting=csv.QUOTE_NONNUMERIC if any("\r" in t for t in used) else csv.QUOTE_MINIMAL,
                # Without a byte-order mark, Excel reads anything beyond ASCII in a local code page.
                encoding="utf-8" if all(label.isascii() for label in used) else "utf-8-sig",
            )
