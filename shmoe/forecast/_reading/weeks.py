"""Week numbers that are not ISO's, as a spreadsheet's WEEKNUM gives."""

from __future__ import annotations

from datetime import date, timedelta

from shmoe.forecast._io.report import ask

NUMBERINGS = ("iso", "sunday", "monday", "whole")
Week = tuple[int, int]  # a year, and a number


def _is_iso(year: int, week: int) -> bool:
    return 1 <= week <= date(year, 12, 28).isocalendar().week


def _likeliest(weeks: set[Week]) -> str:
    """Where the year's ends cut weeks in two, every year has a week 53 or a week 0."""
    ended = {year for year, _ in weeks if any(later > year for later, _ in weeks)}
    is_cut = all({(year, 53), (year + 1, 0)} & weeks for year in ended)
    return "sunday" if is_cut else "whole"


def _in_a_row(weeks: set[Week]) -> dict[Week, date]:
    """Each year has 52 whole weeks, or 53 if the file has that one, as in a retailer's calendar."""
    first = min(weeks)[0]

    def before(year: int) -> int:
        return sum(52 + ((each, 53) in weeks) for each in range(first, year))

    start = date.fromisocalendar(first, 1, 1)
    return {(year, n): start + timedelta(weeks=before(year) + n - 1) for year, n in weeks}


def _from_new_year(weeks: set[Week], weekday: int) -> dict[Week, date]:
    """Week 1 holds 1 January, unless the file has a week 0 for the days before the first whole."""
    has_zero, found = any(n == 0 for _, n in weeks), {}
    for year, n in weeks:
        held = date(year, 1, 7 if has_zero else 1)
        found[year, n] = held + timedelta(weeks=n - 1, days=-((held.weekday() - weekday) % 7))
    return found


def starts(weeks: set[Week], numbering: str | None, notes: list[str] | None) -> dict[Week, date]:
    """Each one's first day. It is empty for ISO's numbering."""
    if numbering is None and (odd := sorted(week for week in weeks if not _is_iso(*week))):
        numbering = _likeliest(weeks)
        text = (
            "{} has no week {} by ISO's count. With --weeks sunday or monday, weeks start on that "
            "day and again on 1 January, as a spreadsheet's do; --weeks whole has only whole weeks"
        )
        others = [("--weeks", other) for other in NUMBERINGS if other != numbering]
        ask(notes, text.format(*odd[0]), "--weeks", numbering, others=others)
    if numbering in (None, "iso") or not weeks:
        return {}
    if numbering == "whole":
        return _in_a_row(weeks)
    return _from_new_year(weeks, {"sunday": 6, "monday": 0}[numbering])
