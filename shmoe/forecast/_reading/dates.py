"""Reads dates as people write them, and refuses to guess between day and month."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from dateutil import parser

from shmoe.errors import InputError
from shmoe.forecast._io.report import ask
from shmoe.forecast._reading import spelled, weeks, words

FLAGS = {"dmy": "--dayfirst", "mdy": "--monthfirst", "ymd": "--yearfirst"}
SERIAL_DAYS = (20_000, 80_000)  # 1954 to 2119, as a spreadsheet counts days
ZONE = r"(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)"
CLOCK = re.compile(
    rf"(?:t|,?\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap])?\.?m?\.?\s*{ZONE}?$"
)
STEP = re.compile(r"(?:d|t|w|wk|kw|cw|p|day|week|period)?[ _]?(\d{1,9})(?:\.0+)?")
YEAR = r"(?:fy ?)?(?P<year>(?:19|20)\d\d)"
WEEK = r"(?:w|wk|week|cw|kw|woche|s|sem|semaine|semana)\.? ?(?P<part>\d\d?)"
QUARTER = r"(?:q|qtr|quarter|t) ?(?P<part>[1-4])"
SHORT_YEAR = r"[-/., ] ?'?(?P<year>(?:19|20)?\d\d)"
WEEKS = [re.compile(f"{YEAR}[-/._ ]? ?{WEEK}"), re.compile(WEEK + SHORT_YEAR)]
QUARTERS = [re.compile(f"{YEAR}[-/._ ]?{QUARTER}"), re.compile(QUARTER + SHORT_YEAR)]
# A year and a number, which is a month or a week.
CODES = [
    re.compile(rf"{YEAR}(?:[-/._]|(?=\d\d))(?P<part>\d\d?)"),
    re.compile(rf"(?P<part>\d\d?)[-/.]{YEAR}"),
]
DIRECTION_MARKS = dict.fromkeys(map(ord, "\u200e\u200f\u061c"))
ENGLISH = ["", *(names[0].lower() for names in parser.parserinfo.MONTHS)]


class Hints(NamedTuple):
    """What is known of a column besides its cells. Without `notes`, a question is an error."""

    notes: list[str] | None = None
    header: str = ""
    language: str | None = None
    unit: str | None = None  # "week" or "month", if the user said
    weeks: str | None = None  # their numbering, likewise


def _numbered(patterns: list[re.Pattern[str]], text: str) -> tuple[int, int] | None:
    """The year, and the number of its part."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return (_year(match["year"]), int(match["part"])) if match else None


def _week(year: int, week: int) -> datetime:
    """ISO's. A week 0 or 53 that the year lacks is the one that it shares with its neighbour."""
    if week > 53:
        raise ValueError(week)
    return datetime.fromisocalendar(year, 1, 1) + timedelta(weeks=week - 1)


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year


def _day(text: str, order: str) -> datetime:
    """One date without its time of day. `order` matters only to the likes of 01/02/03."""
    if match := re.fullmatch(r"(\d+)[-/.年년]\s?(\d+)[-/.月월]\s?(\d+)[.日일]?", text):
        parts = dict(zip("ymd" if len(match[1]) > 2 else order, match.groups(), strict=True))
        return datetime(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    if match := re.fullmatch(
        r"([12]\d{3})(\d\d)(\d\d)|(\d{4})[-_ ]?[mp年년] ?(\d\d?)[月월]?", text
    ):
        year, month, day = [*(int(part) for part in match.groups() if part), 1][:3]
        return datetime(year, month, day)
    if code := _numbered(CODES, text):
        return datetime(*code, 1)
    if week := _numbered(WEEKS, text):
        return _week(*week)
    if quarter := _numbered(QUARTERS, text):
        return datetime(quarter[0], 3 * quarter[1] - 2, 1)
    if re.fullmatch(r"\d{5}(\.\d+)?", text) and SERIAL_DAYS[0] <= float(text) <= SERIAL_DAYS[1]:
        return datetime(1899, 12, 30) + timedelta(seconds=round(float(text) * 86400))
    if re.search("[a-z]{3}", text):
        text = re.sub(r"^([a-z]+)\.?[-/ ]?'?(\d\d)$", r"1 \1 \2", text)  # Jan-24 is a month
        # Two defaults show whether the year and the month were really there.
        a, b = (
            parser.parse(text, default=datetime(n, n % 10, 1), ignoretz=True) for n in (2001, 2002)
        )
        if a == b:
            return a
    raise ValueError(text)


def _read(cells: list[str], order: str) -> list[datetime | None]:
    """Times of day stay as the wall clock showed them: a zone is dropped."""
    days: dict[str, datetime | None] = {}
    stamps = []
    for cell in cells:
        clock = CLOCK.search(cell)
        text, time = cell[: clock.start()] if clock else cell, timedelta()
        if clock:
            hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
            hour = hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour
            time = timedelta(hours=hour, minutes=minute, seconds=second)
        if text not in days:
            days[text] = None
            with contextlib.suppress(ValueError, OverflowError):
                days[text] = _day(text, order)
        day = days[text]
        stamps.append(day + time if day and time <= timedelta(days=1) else None)
    return stamps


def _clean(cell: object) -> str:
    text = str(cell).translate(DIRECTION_MARKS)
    return " ".join(normalize("NFKC", text).casefold().lstrip("'").split())


def _translations(texts: list[str], language: str | None) -> dict[str, list[str]]:
    """The texts with English months, under each language that knows all their words."""
    used = {word for text in set(texts) for word in words.words(CLOCK.sub("", text))}
    found: dict[tuple[str, ...], str] = {}
    for code in [language] if language else spelled.languages_with(used):
        if english := spelled.in_english(texts, code, CLOCK):
            found.setdefault(tuple(english), code)
    return {code: list(english) for english, code in found.items()}


def _is_lettered(text: str) -> bool:
    """Whether it could hold a month's name, or a letter that stands for "year"."""
    return bool(re.search(r"[^\W\d_]{3}|[^\W\x00-\x7f]|\d r\.?$|\w’\w", CLOCK.sub("", text)))


def is_date(cell: object) -> bool:
    return _is_date(str(cell))


@functools.lru_cache(2**14)
def _is_date(cell: str) -> bool:
    text = _clean(cell)
    if any(_read([text], order)[0] for order in FLAGS):
        return True
    if code := _numbered(CODES, text):
        return 1 <= code[1] <= 53
    if not re.search(r"\d\d", text) or not _is_lettered(text):
        return False
    return any(_read(english, "dmy")[0] for english in _translations([text], None).values())


def is_step(cell: object) -> bool:
    """Whether it numbers a period, as 17 and d_17 do."""
    return bool(STEP.fullmatch(_clean(cell)))


def _in_english(texts: list[str], hints: Hints, where: Callable[[int], str]) -> list[str]:
    lettered = [text for text in texts if _is_lettered(text)]
    if not lettered or (not hints.language and all(_read(lettered, "dmy"))):
        return texts
    options = _translations(lettered, hints.language)
    if not options:  # so that a mistyped cell is named, and not the first foreign one
        known = [text for text in lettered if is_date(text)]
        lettered, options = known, _translations(known, hints.language)
    if len(options) > 1:
        (first, a), (second, b) = list(options.items())[:2]
        at = next(i for i in range(len(a)) if a[i] != b[i])
        text = f"{where(texts.index(lettered[at]))} is {lettered[at]!r}"
        text += f", which could be {a[at]} or {b[at]}"
        others = [("--language", code) for code in list(options)[1:]]
        flags = f"--language {first} or --language {second}"
        ask(hints.notes, f"{text}; settle it with {flags}", "--language", first, others=others)
    english = dict(zip(lettered, next(iter(options.values()), lettered), strict=True))
    return [english.get(text, text) for text in texts]


def _as_weeks(texts: list[str], hints: Hints) -> list[str]:
    """Spells out codes like 202405 and 05.2024 where they number weeks."""
    codes = [_numbered(CODES, text) for text in texts]
    years, parts = np.array([code for code in codes if code] or [(0, 0)]).T
    if 2 * len(years) <= len(texts) or not years.any():
        return texts
    unit = words.unit_of(hints.header) if hints.header else None
    unit = unit if unit in ("week", "month") else hints.unit
    # One 13 among months is a mistake, or a thirteenth period.
    if unit == "week" or (unit != "month" and len(set(parts[parts > 12])) > 1):
        return [f"{c[0]}-w{c[1]}" if c else text for c, text in zip(codes, texts, strict=True)]
    if unit is None and len(set(years)) == 1 and texts[0].isdigit() and hints.notes is not None:
        text = f"{texts[0]} could be a month (--freq MS) or a week (--freq W)"
        ask(hints.notes, text, "--freq", "MS", others=[("--freq", "W")])
    return texts


def _dated_weeks(texts: list[str], hints: Hints) -> list[str]:
    """With the first days of weeks that are not ISO's."""
    found = {text: week for text in texts if (week := _numbered(WEEKS, text)) and week[1] < 55}
    starts = weeks.starts(set(found.values()), hints.weeks, hints.notes)
    days = {text: starts[week].isoformat() for text, week in found.items() if starts}
    return [days.get(text, text) for text in texts]


def _has_short_years(texts: list[str]) -> bool:
    """As in 2352 followed by 2401."""
    are_codes = all(re.fullmatch(r"[0-4]\d(?!00)([0-4]\d|5[0-3])", text) for text in texts)
    return are_codes and len({text[:2] for text in texts}) > 1


def _unevenness(stamps: pd.DatetimeIndex) -> float:
    gaps = np.diff(np.unique(stamps.asi8))
    return float(gaps.max() / np.median(gaps)) if len(gaps) else 0


def read_dates(
    cells: pd.Index, order: str | None, where: Callable[[int], str], hints: Hints | None = None
) -> pd.Index:
    """Distinct cells as dates, or as integers if they number periods. `where` names cell i."""
    return read_with_order(cells, order, where, hints)[0]


def read_with_order(
    cells: pd.Index, order: str | None, where: Callable[[int], str], hints: Hints | None = None
) -> tuple[pd.Index, str | None]:
    """Also the order of day, month and year, if the cells have one to choose."""
    if isinstance(cells, pd.DatetimeIndex):
        return cells.tz_localize(None).as_unit("us"), None
    texts, hints = [_clean(cell) for cell in cells], hints or Hints()
    texts = [re.sub(r"^(\d{6}|\d{8})\.0+$", r"\1", text) for text in texts]
    if _has_short_years(texts) and words.unit_of(hints.header) in ("week", "month"):
        texts = [f"20{text}" for text in texts]
    if all(map(is_step, texts)) and 2 * sum(map(is_date, texts)) <= len(texts):
        return pd.Index([int(match[1]) for match in map(STEP.fullmatch, texts) if match]), None
    texts = _in_english(_dated_weeks(_as_weeks(texts, hints), hints), hints, where)

    ordered = any(re.match(r"\d\d?[-/.]\s?\d+[-/.]", text) for text in texts)
    orders = [order] if order else list(FLAGS) if ordered else ["ymd"]
    readings = {name: _read(texts, name) for name in orders}
    valid = {k: pd.DatetimeIndex(np.array(v, "M8[us]")) for k, v in readings.items() if all(v)}
    if not valid:
        bad = min(readings.values(), key=lambda stamps: stamps.count(None)).index(None)
        hint = f" under {FLAGS[order]}" if order else " like the others" if ordered else ""
        raise InputError(
            f"{where(bad)} is {str(cells[bad])!r}, which is not a date{hint}; correct it, or name "
            "another column with --time-col"
        )

    # Taking days for two-digit years scatters the dates over decades.
    spans = {name: (stamps.max() - stamps.min()).days + 366 for name, stamps in valid.items()}
    (name, first), *others = (
        (k, v) for k, v in valid.items() if spans[k] < 3 * min(spans.values())
    )
    for other, second in others:
        if (differ := first != second).any():
            i = int(differ.argmax())
            likelier = min((name, other), key=lambda key: _unevenness(valid[key]))
            question = (
                f"{where(i)} is {str(cells[i])!r}, which could be {first[i]:%d %B %Y} or "
                f"{second[i]:%d %B %Y}; settle it with {FLAGS[name]} or {FLAGS[other]}"
            )
            rest = [(FLAGS[key],) for key in (name, other) if key != likelier]
            ask(hints.notes, question, FLAGS[likelier], others=rest)
            return valid[likelier], None
    return first, name if ordered else None
