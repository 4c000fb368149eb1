"""Reads CSV, TSV, xlsx and Parquet files as one kind of table."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._files import headers, text, words
from shmoe.forecast._files.headers import plain as plain
from shmoe.forecast._files.report import Caution

MAX_SHEET_BYTES = 2**29  # of unpacked XML


@contextmanager
def about(path: object) -> Iterator[None]:
    """Puts the file's name before errors that name only a row or a column."""
    try:
        yield
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


@dataclass
class Table:
    """Rows are numbered as in a spreadsheet. Text cells are trimmed; empty ones are NaN."""

    path: Path
    frame: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark, if the user named it
    notes: list[str] = field(default_factory=list)
    described: pd.DataFrame | None = None  # `describing.of_items`, if the options ask for it

    def find(self, name: str) -> str | None:
        """The column of that name, spelled exactly or else up to case and punctuation."""
        found = [c for c in self.frame.columns if c == name]
        found = found or [c for c in self.frame.columns if plain(c) == plain(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has more than one column named {name!r}")
        return found[0] if found else None

    def column(self, name: str) -> pd.Series:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path} has no column {name!r}; {self.describe_columns()}")
        return self.frame[found]

    def describe_columns(self) -> str:
        names = list(self.frame.columns)
        return f"its columns are {', '.join(names[:12])}{', ...' * (len(names) > 12)}"


def _read_text(
    data: bytes, expected: Collection[str], notes: list[str]
) -> tuple[list[str], pd.DataFrame, str]:
    declared = re.match(rb'"?sep=([^\r\n])"?[\r\n]', data)
    delimiter = declared[1].decode() if declared else text.find_delimiter(data)
    rows = text.first_rows(data, delimiter)
    header = headers.find(rows, expected)
    if header is None:
        return [], pd.DataFrame(), delimiter
    names, header = headers.join(rows, header, notes)
    # Categories keep every cell's text, and take little memory.
    frame = pd.read_csv(
        io.BytesIO(data),
        sep=delimiter,
        header=None,
        names=range(max(map(len, rows))),
        dtype="category",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return names, frame.set_axis(frame.index + 1).iloc[header + 1 :], delimiter


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, float | int) and not isinstance(value, bool):
        if value != int(value):
            return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))  # 1.234 could mean 1234
        padded = re.fullmatch("0+", cell.number_format or "")  # how a sheet shows an id like 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def _read_sheet(
    data: bytes, sheet: str | None, expected: Collection[str], notes: list[str]
) -> tuple[list[str], pd.DataFrame]:
    import openpyxl

    if (
        sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        > MAX_SHEET_BYTES
    ):
        raise InputError(f"it unpacks to over {MAX_SHEET_BYTES // 2**20} MiB; save it as CSV")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"it has no sheet {sheet!r}, only {', '.join(book.sheetnames)}")
        for page in book.worksheets if sheet is None else [book[sheet]]:
            page.reset_dimensions()
            rows = [[_cell_text(cell) for cell in row] for row in page.iter_rows()]
            header = headers.find(rows[: text.SAMPLE_ROWS], expected)
            if header is not None and sum(map(bool, rows[header])) > 1:
                if sheet is None and len(book.worksheets) > 1:
                    others = listed(name for name in book.sheetnames if name != page.title)
                    note = f"read the sheet {page.title!r} and not {others}; --sheet picks another"
                    notes.append(Caution(note))
                frame = pd.DataFrame(rows, index=range(1, len(rows) + 1)).fillna("")
                names, header = headers.join(rows[: text.SAMPLE_ROWS], header, notes)
                return names, frame.iloc[header + 1 :]
    return [], pd.DataFrame()


def _trim(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    trimmed = [str(value).strip("\ufeff\u200b").strip() or None for value in values]
    merged, categories = pd.factorize(np.array(trimmed, object))
    cells = pd.Categorical.from_codes(
        np.append(merged, -1)[codes], pd.Index(categories, dtype=object)
    )
    return pd.Series(cells, column.index)


def _tidy(table: Table, names: list[str]) -> Table:
    """Names the columns. Drops empty rows and columns, repeated headers, totals and footnotes."""
    frame = pd.DataFrame({i: _trim(table.frame[i]) for i in table.frame.columns})
    names = [name.strip() for name in names] + [""] * (frame.shape[1] - len(names))
    cells = frame.notna()
    filled = cells.sum(axis=1)
    named = [i for i, name in enumerate(names) if name]
    repeated = np.logical_and.reduce([(frame[i] == names[i]).to_numpy() for i in named[:3]])
    rows = frame.index[(filled > 0) & ~repeated]
    if repeated.any():
        table.notes.append(f"left out {repeated.sum():,} rows that repeat the header")
    while len(rows):
        last = rows[-1]
        first_cell = str(frame.loc[last].dropna().iloc[0])
        total = words.is_total(first_cell) and (
            frame.loc[rows].eq(first_cell).to_numpy().sum() == 1
        )
        apart = filled.get(last - 1) == 0 or not any(map(str.isalnum, first_cell))
        if not total and not (filled[last] == 1 and apart and len(named) > 1):
            break
        table.notes.append(f"left out row {last} ({first_cell[:40]!r}), a total or a footnote")
        rows = rows[:-1]

    used = cells.loc[rows]
    for i in range(max(named, default=0) + 1, len(names)):
        if used[i].any():
            raise InputError(
                f"{table.path}, row {used[i].idxmax()} has more cells than the header; "
                "a value that holds the delimiter needs quotes"
            )
    kept = [
        i for i, name in enumerate(names) if (name or used[i].any()) and name != headers.SKIPPED
    ]
    table.frame = frame.loc[rows, kept].set_axis(
        [names[i] or f"column {i + 1}" for i in kept], axis=1
    )
    return table


def read_table(
    path: str | Path,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The format is told from the contents. `expected` column names help to find the header."""
    path = Path(path)
    if not path.exists() or path.is_dir():
        raise InputError(f"there is no file {path}")
    data, table = text.read_bytes(path), Table(path, pd.DataFrame())
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as plain xlsx or CSV")
    names: list[str] = []
    binary = data.startswith((b"PAR1", b"PK\x03\x04"))
    if not binary:
        data, guess = text.to_utf8(data, path, encoding)
        table.notes += [f"guessed the encoding {guess}; --encoding names another"] * bool(guess)
    try:
        if not binary:
            names, table.frame, table.delimiter = _read_text(data, expected, table.notes)
        elif data.startswith(b"PAR1"):
            frame = pd.read_parquet(io.BytesIO(data))
            frame = frame.reset_index(drop=not any(frame.index.names))
            table.frame = frame.set_axis(frame.index + 1).rename(columns=str)
        else:
            names, table.frame = _read_sheet(data, sheet, expected, table.notes)
    except ImportError as error:
        raise InputError(f"to read {path}, install shmoe's `files` extra") from error
    except (ValueError, KeyError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read: {str(error).strip()}") from error
    if names:
        table = _tidy(table, names)
    if table.frame.empty:
        raise InputError(f"{path} has no rows of data under a header")
    return table
