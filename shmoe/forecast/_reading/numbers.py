"""Reads numbers as people write them, and refuses to guess between 1.234 and 1234."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import row_name
from shmoe.forecast._io.report import ask
from shmoe.forecast._io.sheets import UNCALCULATED

UNKNOWN = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "?", r"\n"}
WORDS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
PATTERNS = {
    point: re.compile(
        rf"[+-]?(?=[{point}]?\d)(\d*|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})([{point}]\d*)?(e[+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def _bare(cell: object) -> str:
    """Without currency signs and the spaces or apostrophes that group digits; minus in front."""
    text = re.sub(
        r"(?<=\d)[\s'’](?=\d{3})|\s*[$€£¥]\s*|^'", "", normalize("NFKC", str(cell)).casefold()
    )
    return re.sub(r"^\((.*)\)$|^(.+)-$", r"-\1\2", text.replace("−", "-"))


def _is_text(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column)


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """`pd.factorize` without an index, which a table of thousands of columns would feel."""
    codes, cells = pd.factorize(column.to_numpy() if column.dtype == object else column.array)
    return codes, cells.tolist()


@functools.lru_cache(2**16, typed=True)
def _readings(cell: object) -> dict[str, float]:
    """The cell's value under each decimal mark that can spell it."""
    text = _bare(cell)
    if text in UNKNOWN or text in WORDS or text == UNCALCULATED:
        return dict.fromkeys(PATTERNS, WORDS.get(text, np.nan))
    share, text = (0.01, text[:-1].strip()) if text.endswith("%") else (1, text)
    return {
        point: share * float(text.replace(".,".replace(point, ""), "").replace(point, "."))
        for point, pattern in PATTERNS.items()
        if pattern.fullmatch(text)
    }


def mostly_numbers(column: pd.Series) -> bool:
    """A column of numbers with a typo is still one, so that the typo is reported."""
    if not _is_text(column):
        return True
    codes, cells = _distinct(column)
    counts = np.bincount(codes + 1, minlength=1)[1:]
    return bool(
        sum(n for cell, n in zip(cells, counts, strict=True) if _readings(cell)) > counts.sum() / 2
    )


class NumberReader:
    """Settles one decimal mark from all of a table's numeric columns."""

    def __init__(
        self,
        columns: Iterable[pd.Series],
        decimal: str | None,
        delimiter: str | None,
        notes: list[str] | None = None,
        stored: Collection[str] = (),
    ):
        """The `stored` texts are a sheet's numbers, which always have a point."""
        self._notes = notes
        cells = {cell for column in columns if _is_text(column) for cell in _distinct(column)[1]}
        self._readings = {
            cell: dict.fromkeys(PATTERNS, float(cell)) if cell in stored else _readings(cell)
            for cell in cells
        }
        certain = {next(iter(r)) for r in self._readings.values() if len(r) == 1}
        is_shown = decimal is not None or len(certain) == 1
        if decimal is None and len(certain) == 1:
            decimal = certain.pop()
        elif decimal is None and not certain and delimiter == ",":
            decimal = "."
        self._decimal = decimal
        self.shown_mark = decimal if is_shown else None  # if a cell or the user settled it

    def leniently(self, column: pd.Series) -> np.ndarray:
        """For evidence: NaN for what is no number, and the larger of two readings."""
        if not _is_text(column):
            return self(column)
        codes, cells = _distinct(column)
        values = [max(self._readings[cell].values(), default=np.nan) for cell in cells]
        return np.array([*values, np.nan])[codes]

    def __call__(self, column: pd.Series) -> np.ndarray:
        """float64, with NaN for an empty cell."""
        if not _is_text(column):
            return column.to_numpy(np.float64, na_value=np.nan)
        codes, cells = _distinct(column)
        values = np.full(len(cells) + 1, np.nan)
        for i, cell in enumerate(cells):
            readings = self._readings[cell]
            options = [v for point, v in readings.items() if self._decimal in (None, point)]
            if not options or abs(options[0] - options[-1]) > 0 or cell == UNCALCULATED:
                where = f"{row_name(column, int(np.argmax(codes == i)))}: {column.name} is {cell!r}"
                if cell == UNCALCULATED:
                    raise InputError(where.removesuffix(repr(cell)) + cell)
                if not options:
                    raise InputError(f"{where}, which is not a number; correct it or empty it")
                self._decimal = max(readings, key=lambda point: abs(readings[point]))
                question = (
                    f"{where}, which could be {options[0]:g} or {options[-1]:g}; "
                    "settle it with --decimal . or --decimal ,"
                )
                other = [("--decimal", point) for point in PATTERNS if point != self._decimal]
                ask(self._notes, question, "--decimal", self._decimal, others=other)
                options = [readings[self._decimal]]
            values[i] = options[0]
        return values[codes]
