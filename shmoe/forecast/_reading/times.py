"""Finds and reads the column that dates each row, or the several that do."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import contents, dates, headers, words, zones
from shmoe.forecast._reading.ids import combine
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.tables import Table

USUAL = "ds date order_date sale_date invoice_date timestamp datetime period day week month time"
DATED = frozenset(
    words.fold("date datum fecha data dato дата 日期 日付 period periode periodo").split()
)
MOST = {"year": 99, "quarter": 4, "month": 12, "week": 53, "day": 31, "period": 53}


def _sample(column: pd.Series) -> list[str]:
    return [cells.label(v) for v in column.head(contents.SAMPLE).dropna().unique()[:400]]


def _number(text: str) -> int | None:
    match = re.fullmatch(r"[^\W\d]*\.? ?(\d\d?)(\.0+)?", text)
    return int(match[1]) if match else None


def _mostly(flags: Sequence[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def part_of_date(column: pd.Series) -> str | None:
    """Whether it holds years, quarters, months, weeks or days, or periods of a year."""
    sample = _sample(column)
    if not sample or column.dtype.kind == "M":
        return None
    unit = words.unit_of(column.name) or ("period" if words.has(column.name, DATED) else None)
    if _mostly([headers.is_year(text) for text in sample]):
        is_other = words.has(column.name, words.ITEM | words.LABEL | words.QUANTITY | words.SALES)
        return "year" if unit == "year" or (len(sample) < 40 and not is_other) else None
    names = [text.rstrip(".") for text in sample]
    if len(names) <= 30 and _mostly([n.isalpha() and headers.is_part_of_year(n) for n in names]):
        return "month"
    numbers = [_number(text) for text in sample]
    return unit if unit and _mostly([n is not None and n <= MOST[unit] for n in numbers]) else None


def _parts(table: Table, free: Sequence[str]) -> list[str]:
    """A year's column and those that divide it most finely, if there are such."""
    found: dict[str | None, str] = {}
    for name in free[:30]:
        found.setdefault(part_of_date(table.frame[name]), name)
    if "week" in found and "month" in found:
        weeks = [_number(text) or 0 for text in _sample(table.frame[found["week"]])]
        if max(weeks) <= 6:  # it counts the weeks of the month
            del found["week"]
    for units in (("month", "day"), ("week",), ("month",), ("period",), ("quarter",)):
        if all(unit in found for unit in units) and "year" in found:
            return [found[unit] for unit in ("year", *units)]
    months = found.get("month")
    return [months] if months and _number(_sample(table.frame[months])[0]) is None else []


def usual_columns(table: Table, names: str, free: Sequence[str]) -> list[str]:
    return [c for name in names.split() if (c := table.find(name)) and c in free]


def given_columns(table: Table, names: str) -> list[str]:
    several = [names] if table.find(names) else re.split(r"\s*[,+]\s*", names)
    return [str(table.column(name).name) for name in several]


def _among_dates(table: Table, dated: list[str]) -> str:
    """The complete one, and of a date and its month the finer."""
    empty = {name: table.frame[name].isna().sum() for name in dated}
    found = [name for name in dated if empty[name] == min(empty.values())]
    codes = {name: contents.codes_of(table.frame[name]) for name in found}
    finest, *others = sorted(found, key=lambda name: -codes[name].max())
    for name in others:
        is_coarser = 2 * codes[name].max() < codes[finest].max()
        is_same = table.frame[name].astype(str).equals(table.frame[finest].astype(str))
        if not is_same and not (is_coarser and contents.follows(codes[name], codes[finest])):
            text = f"{listed(found)} each hold dates; name the sale's with --time-col"
            first, *rest = (("--time-col", table.spell(name)) for name in found)
            ask(table.notes, text, *first, others=rest)
            return found[0]
    return finest


def _holds_coded_dates(column: pd.Series) -> bool:
    return _mostly([dates.is_date(text) for text in _sample(column)[:20]])


def _could_count_periods(column: pd.Series) -> bool:
    """Numbers that leave few out, or that spell dates."""
    if not contents.holds_periods(column):
        return False
    numbers = pd.to_numeric(column.head(contents.SAMPLE).astype(object), errors="coerce").dropna()
    is_dense = numbers.nunique() > max(2, 0.8 * (numbers.max() - numbers.min()))
    return bool(is_dense or numbers.empty or _holds_coded_dates(column))


def choose(table: Table, free: Sequence[str]) -> list[str]:
    frame, usual = table.frame, usual_columns(table, USUAL, free)
    if dated := [name for name in free if contents.holds_dates(frame[name])]:
        # "Month" is a usual name, but a "Posting date" beside it says more.
        surest = [c for c in usual if c in dated and words.unit_of(c) not in ("month", "week")]
        return surest[:1] or [_among_dates(table, dated)]
    named = dict.fromkeys([*usual, *(c for c in free if words.has(c, DATED) or words.unit_of(c))])
    counted = [name for name in named if contents.holds_periods(frame[name])]
    coded = [name for name in counted if _holds_coded_dates(frame[name])]
    if found := coded[:1] or _parts(table, free) or counted[:1] or usual[:1]:
        return found
    text = "cannot tell which column holds the dates; name it with --time-col"
    text += f" ({table.describe_columns()})"
    if not (possible := [name for name in free if _could_count_periods(frame[name])]):
        raise InputError(text)
    likeliest = max(possible, key=lambda name: _holds_coded_dates(frame[name]))
    others = [("--time-col", table.spell(name)) for name in possible if name != likeliest]
    ask(table.notes, text, "--time-col", table.spell(likeliest), others=others)
    return [likeliest]


def with_years(parts: Sequence[str], table: Table, options: ReadOptions) -> list[str]:
    """Dates for months in their order, of which none says its year."""
    first = options.year or pd.Timestamp.today().year - 1
    if options.year is None:
        text = f"{parts[0]!r} has no year; give the first month's with --year"
        ask(table.notes, text, "--year", str(first))
    hints = dates.Hints(table.notes, language=options.language)
    alike = pd.Index([headers.in_year(part, first) for part in parts])
    stamps = dates.read_dates(alike, "dmy", lambda _: "a period", hints)
    years = first + np.append(0, np.cumsum(stamps[1:] <= stamps[:-1]))
    return [headers.in_year(part, year) for part, year in zip(parts, years, strict=True)]


def _spell(parts: dict[str, str]) -> str:
    year = re.sub(r"\.0+$|\D", "", parts["year"])
    year = f"20{year}" if len(year) == 2 else year
    unit = next(unit for unit in ("month", "week", "period", "quarter") if unit in parts)
    day, number = parts.get("day", "1").split(".")[0], _number(parts[unit])
    if number is None:
        return f"{day} {parts[unit]} {year}"
    spellings = {"month": f"-{number}-{day}", "week": f"-w{number}", "quarter": f"-q{number}"}
    return year + spellings.get(unit, f"-{number:02}")


def _with_clock(date: str, clock: str) -> str:
    return f"{date.removesuffix(' 00:00:00')} {clock}{':00' * clock.isdecimal()}"


def _joined(table: Table, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    codes, keys = combine(table, names)
    if len(names) == 2 and contents.holds_dates(table.frame[names[0]]):
        return codes, pd.Index([_with_clock(*key) for key in keys])
    by_place = ["year", "period" if len(names) == 2 else "month", "day"]
    units = [part_of_date(table.frame[c]) or unit for c, unit in zip(names, by_place, strict=False)]
    if len(names) > 3 or "year" not in units or set(units) <= {"year", "day"}:
        raise InputError(f"{listed(names)} do not make a date; give a year, and its month or week")
    return codes, pd.Index([_spell(dict(zip(units, key, strict=True))) for key in keys])


def read(table: Table, names: Sequence[str], options: ReadOptions) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and each code's date or number."""
    first, title = table.column(names[0]), " and ".join(names)
    codes, distinct = cells.factorize(first) if len(names) == 1 else _joined(table, names)
    if all(headers.is_part_of_year(str(v)) and not dates.is_step(v) for v in distinct):
        distinct = pd.Index(with_years(list(distinct), table, options))

    def where(i: int) -> str:
        return f"{cells.row_name(first, int(np.argmax(codes == i)))}: {title}"

    header = title if len(names) == 1 else ""
    hints = dates.Hints(table.notes, header, options.language, options.unit, options.weeks)
    stamps, table.found["date_order"] = dates.read_with_order(
        distinct, options.date_order, where, hints
    )
    return codes, zones.localised(distinct, stamps, codes, options.time_zone, table.notes)
