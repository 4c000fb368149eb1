"""Reads the sheets of an xlsx file as rows of text."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from shmoe.errors import InputError

MAX_BYTES = 2**29  # of unpacked XML
UNCALCULATED = "a formula that was never calculated; open and save it in a spreadsheet"
# A tag may have a namespace's prefix, as in <x:c>.
FORMULA = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>]*)>\s*<(?:\w+:)?f[^>]*?(?:/>|>[^<]*</[\w:]+>)'
    rb"\s*(?:<(?:\w+:)?v>([^<]*)<)?"
)


class Sheet(NamedTuple):
    title: str
    rows: dict[int, list[str]]  # those that hold something, by number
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


def _sheet(archive: zipfile.ZipFile, page: Any) -> Sheet:
    from openpyxl.utils import column_index_from_string

    page.reset_dimensions()
    numbered, stored = enumerate(page.iter_rows(), 1), set[str]()
    rows = {n: [_cell_text(cell, stored) for cell in row] for n, row in numbered if row}
    for row, column in _uncalculated(archive, page):
        rows[row][column_index_from_string(column) - 1] = UNCALCULATED
    for cells in rows.values():
        while cells and not cells[-1]:
            cells.pop()
    return Sheet(page.title, {n: cells for n, cells in rows.items() if cells}, frozenset(stored))


def read(data: bytes, name: str | None) -> list[Sheet]:
    """The one of that name if there is one, and else all that are visible."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
        raise InputError(f"it unpacks to over {MAX_BYTES // 2**20} MiB; save it as CSV")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        pages = [book[name]] if name in book.sheetnames else visible
        return [_sheet(archive, page) for page in pages]
