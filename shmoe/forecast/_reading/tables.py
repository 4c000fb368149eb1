"""Reads CSV, TSV, xlsx and Parquet files as one kind of table."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import label, listed
from shmoe.forecast._io import parquet, sheets, text
from shmoe.forecast._io.report import Caution, ask
from shmoe.forecast._reading import headers, words
from shmoe.forecast._reading.headers import plain

ALL_SHEETS, FIRST_SHEET = "all", "\0"  # as a sheet's name. The second is for a side file
SHOWN_COLUMNS = 24


@contextmanager
def about(path: object) -> Iterator[None]:
    """Puts the file's name before errors that name only a row or a column."""
    try:
        yield
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


class NoRows(InputError):
    """A file has a header alone. One without even that is a failed export."""


@dataclass
class Table:
    """Rows are numbered as in a spreadsheet. Text cells are trimmed; empty ones are NaN."""

    path: Path
    frame: pd.DataFrame
    delimiter: str | None = None
    decimal: str | None = None  # the decimal mark, if the user named it
    notes: list[str] = field(default_factory=list)
    described: pd.DataFrame | None = None  # see `describing.of_items`
    stored: frozenset[str] = frozenset()  # the texts of a sheet's numbers, whose point is certain
    roles: dict[str, str] = field(default_factory=dict)  # what the reader takes each column for
    found: dict[str, Any] = field(default_factory=dict)  # the same as options, to be remembered
    is_familiar: bool = False  # whether it is read as an earlier file was

    def find(self, name: str) -> str | None:
        """The column of that name, spelled exactly or else up to case and punctuation."""
        names, wanted = self.frame.columns.tolist(), plain(name)
        found = [c for c in names if c == name.strip()] or [c for c in names if plain(c) == wanted]
        if len(found) > 1:
            raise InputError(f"{self.path} has more than one column named {name!r}; rename one")
        return found[0] if found else None

    def column(self, name: str) -> pd.Series:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path} has no column {name!r}; {self.describe_columns()}")
        return self.frame[found]

    def spell(self, name: str) -> str:
        """A column's name for a command line, where one with a leading dash would be a flag."""
        return f" {name}" if name.startswith("-") else name

    def show_columns(self) -> tuple[str, ...]:
        """A line a column: its name, a few of its values, and its role."""
        rows = []
        for name, column in self.frame.iloc[:1000, :SHOWN_COLUMNS].items():
            values = (label(value)[:24] for value in column.dropna().unique()[:3])
            cells = str(name)[:32], self.roles.get(name, "-"), ", ".join(values)
            rows.append(["".join(c if c.isprintable() else " " for c in cell) for cell in cells])
        widths = [max(len(row[i]) for row in rows) for i in range(2)]
        lines = (f"{a:{widths[0]}}  {b:{widths[1]}}  {c}" for a, b, c in rows)
        more = self.frame.shape[1] - len(rows)
        return (*lines, *[f"and {more:,} more"] * (more > 0))

    def describe_columns(self) -> str:
        names = list(self.frame.columns)
        return f"its columns are {', '.join(names[:12])}{', ...' * (len(names) > 12)}"


def _is_broad(columns: int, cells: int) -> bool:
    """Categories keep every cell's text in little memory, but take a while for each column."""
    return columns > 200 and cells < 5_000_000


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
    width = max(map(len, rows))
    frame = pd.read_csv(
        io.BytesIO(data),
        sep=delimiter,
        header=None,
        names=range(width),
        dtype=object if _is_broad(width, len(data) // 2) else "category",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    return names, frame.set_axis(frame.index + 1).iloc[header + 1 :], delimiter


def _trim(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    trimmed = [str(value).strip("\ufeff\u200b").strip() or None for value in values]
    merged, categories = pd.factorize(np.array(trimmed, object))
    cells = pd.Categorical.from_codes(
        np.append(merged, -1)[codes], pd.Index(categories, dtype=object)
    )
    return pd.Series(cells, column.index)


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    if not _is_broad(frame.shape[1], frame.size):
        return pd.DataFrame({i: _trim(frame[i]) for i in frame.columns})
    cells = _trim(pd.Series(frame.to_numpy(object).ravel(), dtype=object)).to_numpy(object)
    return pd.DataFrame(cells.reshape(frame.shape), frame.index, frame.columns, dtype=object)


def _tidy(table: Table, names: list[str]) -> Table:
    """Names the columns. Drops empty rows and columns, repeated headers, totals and footnotes."""
    frame = _trimmed(table.frame)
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
        apart = filled.get(last - 1, 0) == 0 or not any(map(str.isalnum, first_cell))
        if not total and not (filled[last] == 1 and apart and len(named) > 1):
            break
        table.notes.append(f"left out row {last} ({first_cell[:40]!r}), a total or a footnote")
        rows = rows[:-1]

    used = cells.loc[rows]
    is_used = used.any().to_numpy()
    width = max(named, default=0) + 1
    if len(beside := np.flatnonzero(is_used[width:]) + width):
        if table.delimiter and beside[0] == width:
            raise InputError(
                f"{table.path}, row {used[width].idxmax()} has more cells than the header; "
                "a value that holds the delimiter needs quotes"
            )
        table.notes.append(Caution(f"not used: {len(beside)} columns with no header, at the end"))
    kept = [i for i in range(width) if (names[i] or is_used[i]) and names[i] != headers.SKIPPED]
    table.frame = frame.loc[rows, kept].set_axis(
        [names[i] or f"column {i + 1}" for i in kept], axis=1
    )
    return table


def _from_sheet(path: Path, sheet: sheets.Sheet, expected: Collection[str]) -> Table | None:
    rows, table = sheet.rows, Table(path, pd.DataFrame(), stored=sheet.stored)
    first = [rows.get(n, []) for n in range(1, min(text.SAMPLE_ROWS, max(rows, default=0)) + 1)]
    header = headers.find(first, expected)
    if header is None or sum(map(bool, first[header])) < 2:
        return None
    for cells in rows.values():
        if any(words.has(cell, words.TOTAL) for cell in cells[:3]):
            cells[:] = ["" if cell == sheets.UNCALCULATED else cell for cell in cells]
    if formulas := [n for n, cells in rows.items() if sheets.UNCALCULATED in cells]:
        table.notes.append(Caution(f"rows {listed(formulas, 3)} hold {sheets.UNCALCULATED}"))
    names, header = headers.join(first, header, table.notes)
    table.frame = pd.DataFrame(list(rows.values()), index=list(rows)).fillna("").loc[header + 2 :]
    return None if table.frame.empty else _tidy(table, names)


def _stacked(tables: dict[str, Table]) -> Table:
    """With a column of the sheets' names, which may be the periods or the stores."""
    frames = [t.frame.astype(object).assign(sheet=title) for title, t in tables.items()]
    frame = _trimmed(pd.concat(frames, ignore_index=True).fillna(""))
    frame = frame[["sheet", *(name for name in frame if name != "sheet")]]
    notes = [f"read the sheets {listed(tables)} as one, and numbered their rows together"]
    notes += [note for table in tables.values() for note in table.notes]
    stored = frozenset().union(*(table.stored for table in tables.values()))
    path = next(iter(tables.values())).path
    return Table(path, frame.set_axis(frame.index + 2), notes=notes, stored=stored)


def _from_workbook(path: Path, data: bytes, name: str | None, expected: Collection[str]) -> Table:
    pages = sheets.read(data, name)
    if name not in (None, ALL_SHEETS, FIRST_SHEET, *(titles := [page.title for page in pages])):
        raise InputError(f"it has no sheet {name!r}, only {', '.join(titles)}")
    tables = {p.title: t for p in pages if (t := _from_sheet(path, p, expected))}
    if len(tables) < 2:
        return next(iter(tables.values()), Table(path, pd.DataFrame()))
    if name == FIRST_SHEET:
        return next(iter(tables.values()))
    largest = max(tables, key=lambda title: tables[title].frame.size)
    header = tables[largest].frame.columns
    alike = {
        title: table
        for title, table in tables.items()
        if table.frame.columns.is_unique and headers.are_alike(header, table.frame.columns)
    }
    table = _stacked(alike) if len(alike) > 1 else tables[largest]
    if name is None:
        answers = [ALL_SHEETS] * (len(alike) > 1) + [largest, *(t for t in tables if t != largest)]
        first, *others = (("--sheet", answer) for answer in answers)
        question = f"the sheets {listed(tables)} each hold a table; name one with --sheet"
        question += f", or read the {len(alike)} alike with --sheet all" if len(alike) > 1 else ""
        ask(table.notes, question, *first, others=others)
    return table


def _from_text(path: Path, data: bytes, encoding: str | None, expected: Collection[str]) -> Table:
    (data, guess), table = text.to_utf8(data, path, encoding), Table(path, pd.DataFrame())
    if guess:
        table.notes.append(f"guessed the encoding {guess}; --encoding names another")
        table.found["encoding"] = guess
    names, table.frame, table.delimiter = _read_text(data, expected, table.notes)
    return _tidy(table, names) if names else table


def read_table(
    path: str | Path,
    expected: Collection[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The format is told from the contents. `expected` column names help to find the header."""
    path = Path(path)
    if not path.exists() or path.is_dir():
        raise InputError(f"there is no file {path}; check its name and folder")
    data, notes = text.read_bytes(path), list[str]()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file; save it as plain xlsx or CSV")
    try:
        with about(path):
            if data.startswith(b"PAR1"):
                table = Table(path, parquet.read(data, notes, text.MAX_BYTES), notes=notes)
            elif data.startswith(text.ZIP):
                table = _from_workbook(path, data, sheet, expected)
            else:
                table = _from_text(path, data, encoding, expected)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"to read {path}, install shmoe's `files` extra") from error
    except (ValueError, KeyError, OSError, SyntaxError, zipfile.BadZipFile) as error:
        cause = f"{path} cannot be read: {str(error).strip()}"
        raise InputError(f"{cause}; export it again, as CSV if you can") from error
    if table.frame.empty:
        raise (NoRows if len(table.frame.columns) > 1 else InputError)(
            f"{path} has no rows of data under a header; check the export, or give --sheet"
        )
    return table
