"""Times that name a zone. A day's sales are those of the shop's own day."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._io.report import ask

OFFSET = re.compile(r"(?i)\d:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:z|utc|gmt|([+-])(\d\d):?(\d\d)?)$")
QUIET_HOURS, QUIET_FROM = 8, 1  # a shop's quietest run of hours, and where that starts in its zone
LEAST_MOVED = 0.01  # of the rows, for the zone to matter


def _offsets(cells: pd.Index, stamps: pd.DatetimeIndex) -> pd.TimedeltaIndex | None:
    """Of the wall clocks from UTC, if every cell has one."""
    if isinstance(cells, pd.DatetimeIndex):
        return None if cells.tz is None else stamps - cells.tz_convert(None)
    if not all(found := [OFFSET.search(str(cell).strip()) for cell in cells]):
        return None
    parts = [match.groups("0") for match in found if match]
    minutes = [(-1 if s == "-" else 1) * (60 * int(h) + int(m)) for s, h, m in parts]
    return pd.to_timedelta(minutes, "min")


def _likely_offset(rows: np.ndarray) -> int:
    """In hours, from the rows in each hour of UTC. 0 if that would move few to another day."""
    runs = np.array([np.roll(rows, -first)[:QUIET_HOURS].sum() for first in range(24)])
    quietest = np.flatnonzero(runs == runs.min())
    middle = np.angle(np.exp(2j * np.pi * quietest / 24).sum()) * 24 / (2 * np.pi)
    offset = (QUIET_FROM - round(middle) + 11) % 24 - 11
    has_night = runs.min() < runs.mean() / 2 and np.count_nonzero(rows) > 2
    moved = rows[(np.arange(24) + offset) // 24 != 0].sum()
    return offset if has_night and moved > LEAST_MOVED * rows.sum() else 0


def localised(
    cells: pd.Index, stamps: pd.Index, codes: np.ndarray, zone: str | None, notes: list[str]
) -> pd.Index:
    """The wall clocks of the distinct `cells` in `zone`. `stamps` are their own, and `codes` each
    row's. Times in UTC are seldom the shop's, so it asks if the hours show that this matters."""
    if not isinstance(stamps, pd.DatetimeIndex) or (offsets := _offsets(cells, stamps)) is None:
        return stamps
    if zone is None and not offsets.asi8.any():
        if not (offset := _likely_offset(np.bincount(stamps.hour[codes], minlength=24))):
            return stamps
        zone = f"Etc/GMT{-offset:+d}"  # whose sign is the other way round
        text = (
            f"the times are in UTC, but their hours suggest a shop at about UTC{offset:+d}, whose "
            "days differ. Name its zone, as in --time-zone America/Chicago, or give --time-zone UTC"
        )
        ask(notes, text, "--time-zone", zone, others=[("--time-zone", "UTC")])
    if zone is None:
        return stamps
    try:
        return (stamps - offsets).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"--time-zone is {zone!r}, but must be like Europe/Rome") from error
