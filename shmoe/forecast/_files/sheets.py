"""Reads one sheet of an xlsx file as rows of text."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._files import headers, text, words
from shmoe.forecast._files.numbers import UNCALCULATED
from shmoe.forecast._files.report import Caution

FORMULA = re.compile(
    rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)</v>)?',
)


class Sheet(NamedTuple):
    names: list[str]
    frame: pd.DataFrame
    stored: frozenset[str]  # the texts of numbers like 1.234, whose point is not in doubt


def _cell_text(cell: Any, stored: set[str]) -> str:
    value = cell.value
    if isinstance(value, float | int) and not isinstance(value, bool):
        value = float(f"{value:.15g}") if isinstance(value, float) else value  # as a sheet shows it
        if value != int(value):
            stored.add(repr(value))
            return repr(value)
        padded = re.fullmatch("0+", cell.number_format or "")  # how a sheet shows an id like 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)


def _uncalculated(archive: zipfile.ZipFile, page: Any) -> list[tuple[int, str]]:
    """The rows and columns of formulas that a program wrote with no value, or all with 0."""
    found = FORMULA.findall(archive.read(page._worksheet_path))
    is_due = found and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    if not (is_due and all(value in (b"", b"0") for *_, value in found)):
        found = [cell for cell in found if not cell[3] and b't="str"' not in cell[2]]
    return [(int(row), column.decode()) for column, row, _, _ in found]


def _rows(
    archive: zipfile.ZipFile, page: Any, stored: set[str], notes: list[str]
) -> dict[int, list[str]]:
    """Those that hold something, by number."""
    from openpyxl.utils import column_index_from_string

    page.reset_dimensions()
    rows = {
        n: [_cell_text(c, stored) for c in row] for n, row in enumerate(page.iter_rows(), 1) if row
    }
    formulas = _uncalculated(archive, page)
    for row, column in formulas:
        is_total = any(words.has(cell, words.TOTAL) for cell in rows[row][:3])
        rows[row][column_index_from_string(column) - 1] = "" if is_total else UNCALCULATED
    if formulas:
        where = f"{formulas[0][1]}{formulas[0][0]}"
        notes.append(Caution(f"{len(formulas):,} cells, such as {where}, hold {UNCALCULATED}"))
    for cells in rows.values():
        while cells and not cells[-1]:
            cells.pop()
    return {number: cells for number, cells in rows.items() if cells}


def read(
    data: bytes, sheet: str | None, expected: Collection[str], notes: list[str], most_bytes: int
) -> Sheet:
    """The first visible sheet with a table, unless one is named."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > most_bytes:
        raise InputError(f"it unpacks to over {most_bytes // 2**20} MiB; save it as CSV")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"it has no sheet {sheet!r}, only {', '.join(book.sheetnames)}")
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        for page in visible if sheet is None else [book[sheet]]:
            stored, own = set[str](), list[str]()
            rows = _rows(archive, page, stored, own)
            first = [
                rows.get(n, []) for n in range(1, min(text.SAMPLE_ROWS, max(rows, default=0)) + 1)
            ]
            header = headers.find(first, expected)
            if header is not None and sum(map(bool, first[header])) > 1:
                if sheet is None and len(visible) > 1:
                    others = listed(other.title for other in visible if other is not page)
                    note = f"read the sheet {page.title!r} and not {others}; --sheet picks another"
                    notes.append(Caution(note))
                notes += own
                names, header = headers.join(first, header, notes)
                frame = pd.DataFrame(list(rows.values()), index=list(rows)).fillna("")
                return Sheet(names, frame.loc[header + 2 :], frozenset(stored))
    return Sheet([], pd.DataFrame(), frozenset())
