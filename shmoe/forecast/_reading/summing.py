"""Brings a file's time stamps to the periods that are forecast."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, frequency
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.uneven import even_out, is_shifted_midnight
from shmoe.forecast._reading.dates import ENGLISH

DAY = pd.Timedelta(days=1)
COVERED = 0.9  # the share of a period that must be known
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
MONTHS = ENGLISH[1:]


@dataclass
class Summed:
    """How a file's stamps lay in its periods. `to_periods` updates an earlier file's."""

    slack: list[float] = field(default_factory=lambda: [0.0, 0.0])  # see `_partial`
    is_finer: bool = False  # whether weeks or months were made of days


def _anchor(freq: object, period: Frequency, like: pd.Timestamp | None) -> int:
    """The weekday or month, from 0, on which a period starts. A saved model's stamp settles it."""
    is_week = period.unit == "week"
    if like is not None:
        return like.day_of_week if is_week else like.month - (period.unit != "month end")
    if not (match := re.fullmatch(r"\d*([a-z]+)-(\w{3})", str(freq).lower())):
        return 0
    names = WEEKDAYS if is_week else MONTHS
    if match[2] not in names:
        raise InputError(f"freq is {freq!r}, but must end in one of {', '.join(names).upper()}")
    return names.index(match[2]) + (is_week or not match[1].endswith("s"))


def _bounds(
    stamps: pd.DatetimeIndex, period: Frequency, anchor: int, like: pd.Timestamp | None
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """Where each stamp's period starts, and where the next does."""
    if "month" in period.unit:
        month = np.asarray(12 * (stamps.year - 1970) + stamps.month - 1)
        month = month - (month - anchor) % period.every
        first, after = (
            pd.DatetimeIndex(m.astype("M8[M]").astype("M8[us]"))
            for m in (month, month + period.every)
        )
        return first, after
    length = (
        DAY if period.unit == "business day" else pd.Timedelta(minutes=round(1440 * period.days))
    )
    origin = stamps[0].normalize() if like is None else like
    if period.unit == "week":
        origin += (anchor - origin.day_of_week) % 7 * DAY
    starts = stamps - (stamps - origin) % length
    return starts, starts + length


def _partial(
    stamps: pd.DatetimeIndex, starts: pd.Index, ends: pd.Index, slack: list[float]
) -> list[pd.Timestamp]:
    """The first and the last period, if the file covers less of them than it does of the others.
    `slack` is how much a period usually lacks at its start and at its end, as by a closed Sunday.
    It is an earlier file's, and is raised to this one's."""
    is_short = ends[0] - starts[0] < 7 * DAY
    tick = DAY if (stamps == stamps.normalize()).all() else (stamps[1:] - stamps[:-1]).min()
    missing = {0: (stamps - starts) / (ends - starts), -1: (ends - stamps - tick) / (ends - starts)}
    if is_short and len(stamps) < 8 * starts.nunique() and (stamps[1:] - stamps[:-1]).nunique() > 1:
        return []  # a few sales a day do not show when the shop opens
    found = []
    for end, shares in missing.items():
        each = pd.Series(shares).groupby(starts).min()
        others = each.drop(each.index[end])
        usual = 0 if others.empty else others.max() if is_short else others.median()
        slack[end] = usual = max(slack[end], float(usual))
        if each.iloc[end] > max(1 - COVERED, usual + (1 - COVERED) / (1 if is_short else 2)):
            found.append(each.index[end])
    return found


def _forget_thin_periods(
    df: pd.DataFrame, starts: pd.Index, days: pd.Index, gaps: str, notes: list[str]
) -> pd.Series:
    """The sales, unknown wherever too much of their period is. `days` is each period's length."""
    if gaps != "mask" and not df["y"].hasnans:
        return df["y"]
    columns = {"id": df["unique_id"].array, "start": starts, "at": df["ds"].array}
    parts = pd.DataFrame({**columns, "days": days, "known": df["y"].notna().array})
    known = parts.groupby(list(columns), observed=True)["known"].any()
    by_period = known.groupby(["id", "start"], observed=True)
    counted, possible = by_period.sum(), by_period.size()
    if gaps == "mask":  # an absent row is unknown too
        each = parts.groupby("start").agg(stamps=("at", "nunique"), days=("days", "first"))
        usual = each["days"] * (each["stamps"] / each["days"]).median()
        possible = usual[counted.index.get_level_values("start")].to_numpy()
    thin = counted < COVERED * possible
    if partly := int((thin & (counted > 0)).sum()):
        notes.append(f"{partly:,} periods are unknown, since over a tenth of each is")
    return df["y"].mask(
        thin.reindex(pd.MultiIndex.from_frame(parts[["id", "start"]])).to_numpy(bool)
    )


def onto_periods(
    df: pd.DataFrame, sold: pd.Series, freq: str | int | Frequency | None
) -> pd.DataFrame:
    """Moves scattered dates, which show no period of their own, to those of the sales' stamps."""
    stamps = pd.Index(sold.unique()).sort_values()
    if not isinstance(stamps, pd.DatetimeIndex) or df["ds"].isin(stamps).all():
        return df
    period = frequency.parse(freq, stamps) if isinstance(freq, str | int) else freq
    period, like = period or frequency.infer(stamps), stamps[0]
    starts, ends = _bounds(pd.DatetimeIndex(df["ds"]), period, _anchor(freq, period, like), like)
    return df.assign(ds=(ends - DAY if period.unit == "month end" else starts).as_unit("us"))


def to_periods(
    df: pd.DataFrame,
    freq: str | int | Frequency | None,
    notes: list[str],
    gaps: str = "zero",
    like: pd.Timestamp | None = None,
    summed: Summed | None = None,
) -> pd.DataFrame:
    """Moves each stamp to its period's. `like` is one that a saved model has."""
    summed = summed or Summed()
    codes, stamps = pd.factorize(df["ds"], sort=True)
    if not isinstance(stamps, pd.DatetimeIndex):
        return df
    period = frequency.parse(freq, stamps) if isinstance(freq, str | int) else freq
    if is_shifted_midnight(stamps) and (period is None or period.days >= 1):
        notes.append("the times are another zone's midnights, and are read as its days")
        days = (stamps + pd.Timedelta(hours=13.5)).normalize().as_unit("us")
        return to_periods(df.assign(ds=days[codes]), freq, notes, gaps, like)
    if evened := even_out(stamps, period):
        notes.append(evened.note)
        return df.assign(ds=evened.stamps[codes])
    if period is None and (stamps == stamps.floor("h")).all():
        return df
    if period is None:
        notes.append("times of day were summed to days; --freq h makes hours")
        return to_periods(to_periods(df, "D", notes, gaps), None, notes)

    is_fine = len(stamps) > 1 and (stamps[1:] - stamps[:-1]).min() < COVERED * period.days * DAY
    if len(stamps) == 1 and summed.is_finer:
        raise InputError(
            f"the model's periods ({period}) are sums of shorter ones, and this file has only "
            f"{cells.show(stamps[0])}. Give it the whole period, or --force if its rows hold that"
        )
    if period.days > 1.5 and not is_fine:
        try:
            is_even = len(stamps) < 2 or frequency.infer(stamps).days >= COVERED * period.days
        except InputError:
            is_even = False
        if is_even:
            return df
    starts, ends = _bounds(
        stamps, period, _anchor(freq, period, like) if period.days >= 7 else 0, like
    )
    if (starts == stamps).all():
        return df
    if period.unit == "week":
        span = f"{starts[0].day_name()} to {(ends[0] - DAY).day_name()}"
        notes.append(f"weeks run from {span}, and are dated by their first day")
    summed.is_finer = period.days > 1.5 and starts.nunique() < len(stamps)
    partial = _partial(stamps, starts, ends, summed.slack) if starts.nunique() < len(stamps) else []
    notes += [
        f"left out the period from {cells.show(start)}, which the file covers only in part"
        for start in partial
    ]
    if starts.isin(partial).all():
        raise InputError(f"the file covers no whole period ({period}); give it more dates")
    if "y" in df:
        days = (ends - starts) / DAY
        df = df.assign(y=_forget_thin_periods(df, starts[codes], days[codes], gaps, notes).array)
    labels = ends - DAY if period.unit == "month end" else starts
    return df.assign(ds=labels.as_unit("us")[codes])[~starts.isin(partial)[codes]]
