"""Looks over a file's records for what would give a wrong forecast in silence."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, frequency
from shmoe.forecast._data.cells import listed
from shmoe.forecast._data.memory import check_size
from shmoe.forecast._data.period_checks import comb_spacings
from shmoe.forecast._data.strays import find_strays
from shmoe.forecast._io.report import Caution, ask
from shmoe.forecast._reading import dates
from shmoe.forecast._reading.options import ReadOptions, Wanted
from shmoe.forecast._reading.records import Records

MOST_SERIES = 2000  # whose gaps are looked at
MANY_BLANKS = 0.02  # of the cells; fewer hardly move a forecast
BYTES_A_ROW = 100  # of a long frame, at the peak of reading it
HOLE = 10  # times a wide gap between dates
# For each fault: the setting that mends it, the rule, and the effect.
MENDS = {
    "negative": ("clip", "sales cannot be negative", "counts a negative total as 0"),
    "fractional": ("round", "units sold are whole numbers", "rounds them"),
}


def _bound(flag: str, text: str, stamps: pd.Series, order: str | None) -> object:
    bound = dates.read_dates(pd.Index([text]), order, lambda _: flag)[0]
    if isinstance(bound, pd.Timestamp) != (stamps.dtype.kind == "M"):
        example = cells.show(stamps.iloc[0])
        raise InputError(f"{flag} is {text}, but the file's periods are like {example}")
    is_day = flag == "--until" and isinstance(bound, pd.Timestamp) and bound == bound.normalize()
    return bound + pd.Timedelta(days=1, microseconds=-1) if is_day else bound


def _between(df: pd.DataFrame, flag: str, bound: object) -> np.ndarray:
    return np.asarray(df["ds"] <= bound if flag == "--until" else df["ds"] >= bound)


def within_dates(records: Records, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Applies --since and --until, and asks about a date that lies far from the rest."""
    df, given = records.df, {"--since": options.since, "--until": options.until}
    for flag, text in given.items():
        if text is not None:
            kept = _between(df, flag, _bound(flag, text, df["ds"], options.date_order))
            if not kept.any():
                raise InputError(f"{flag} {text} leaves no sales")
            notes += [f"left out {(~kept).sum():,} values, by {flag} {text}"] * (not kept.all())
            df = df[kept]
    sold = df["ds"][df["y"].notna().to_numpy()]
    rows = sold.value_counts().sort_index()
    stamps, counts = rows.index, np.ones(len(rows)) if records.is_wide else rows.to_numpy()
    for stray in find_strays(stamps, counts):
        flag, end = ("--until", -1) if stray.stamp > stray.nearest else ("--since", 0)
        if given[flag] is None:
            row = cells.row_name(sold, int(np.argmax(sold == stamps[stray.stamp])))
            nearest, farthest = cells.show(stamps[stray.nearest]), cells.show(stamps[end])
            text = f"{row}: {records.headers['ds']} is {stray.describe(stamps)} "
            text += f"{flag} {nearest} leaves it out"
            if stray.may_be_right(stamps):
                text += f", and {flag} {farthest} keeps it"
            ask(notes, text, flag, nearest, others=[(flag, farthest)] * stray.may_be_right(stamps))
            df = df[_between(df, flag, stamps[stray.nearest])]
    return df


def ask_about_values(records: Records, settings: Wanted, notes: list[str]) -> None:
    df, values = records.df, records.df["y"].to_numpy()
    for name, is_faulty in cells.FAULTS.items():
        if getattr(settings, name) == "error" and (bad := is_faulty(values)).any():
            row, (answer, rule, effect) = int(bad.argmax()), MENDS[name]
            where = cells.row_name(df["y"], row)
            if records.is_wide:
                where += " ({} on {})".format(*map(cells.show, df[["unique_id", "ds"]].iloc[row]))
            text = f"{where}: {records.headers['y']} is {values[row]:.10g}, but {rule}"
            text += f" ({bad.sum():,} such); --{name} {answer} {effect}"
            ask(notes, text, f"--{name}", answer)


def ask_about_blanks(records: Records, options: ReadOptions, notes: list[str]) -> None:
    """Where no cell is 0, an empty one may mean that. Those after the last sale are a plan's."""
    df, is_known = records.df, records.df["y"].notna().to_numpy()
    y = df["y"][(df["ds"] <= df["ds"][is_known].max()).to_numpy()]
    blanks = min(records.blanks, int(y.isna().sum()))
    if options.blanks is None and blanks > max(2, MANY_BLANKS * len(y)) and not (y == 0).any():
        first, second = ("zero", "unknown")[:: 1 if y.min() <= 2 or 4 * blanks > len(y) else -1]
        text = (
            f"{blanks:,} cells of sales are empty, and none is 0. --blanks zero counts them as no "
            "sale, and --blanks unknown leaves them out"
        )
        ask(notes, text, "--blanks", first, others=[("--blanks", second)])


def ask_about_idle_ends(df: pd.DataFrame, notes: list[str]) -> None:
    """A report may fill the periods that are yet to come with zeros."""
    by_period = df.groupby("ds")["y"].sum(min_count=1).dropna()
    sold = np.flatnonzero(by_period > 0)
    if len(sold) >= 6 and (idle := len(by_period) - 1 - sold[-1]) > 3 * np.diff(sold).max() - 2:
        ended, last = cells.show(by_period.index[sold[-1]]), cells.show(df["ds"].max())
        text = f"the last {idle:,} periods hold no sale. If they are yet to come, give --until "
        text += f"{ended}; --until {last} keeps them"
        ask(notes, text, "--until", ended, others=[("--until", last)])


def with_holes(
    df: pd.DataFrame,
    holes: str | None,
    saved_end: pd.Timestamp | None,
    marks: Mapping[str, int],
    notes: list[str],
) -> pd.DataFrame:
    """A long stretch with no row at all is a missing export, or a closed shop. As the former, it
    gets rows of unknown sales, with usual `marks`. A saved history's are settled."""
    stamps = pd.Index(df["ds"].unique()).sort_values()
    gaps = stamps[1:] - stamps[:-1]
    if len(gaps) < 12 or holes == "zero":
        return df
    is_hole = gaps > HOLE * gaps.sort_values()[len(gaps) * 9 // 10 - 1]
    if isinstance(gaps, pd.TimedeltaIndex):
        is_hole &= (gaps.days >= 5) & (stamps[:-1] >= (saved_end or stamps[0]))
    if not is_hole.any():
        return df
    spans = list(zip(stamps[:-1][is_hole], stamps[1:][is_hole], strict=True))
    if holes is None:
        text = "no series has a row between {} and {}. ".format(*map(cells.show, spans[-1]))
        text += "--holes unknown leaves that out, and --holes zero counts it as no sale"
        ask(notes, text, "--holes", "unknown", others=[("--holes", "zero")])
    period, own = frequency.infer(stamps), df.groupby("unique_id", observed=True)["ds"]
    check_size(own.ngroups, period.span(stamps), bytes_a_cell=BYTES_A_ROW)
    grid, parts, goes_on = period.grid(stamps, period.span(stamps)), [df], not writes_zeros(df)
    usual = {name: value for name, value in marks.items() if name in df}
    for before, after in spans:
        ids = own.min().index[(own.min() <= before) & (goes_on | (own.max() >= after))]
        keys = pd.MultiIndex.from_product([ids, grid[(grid > before) & (grid < after)]])
        parts.append(keys.to_frame(False, ["unique_id", "ds"]).assign(**usual))
    return pd.concat(parts)


def _alias(days: float) -> str:
    count, unit = (
        (days, "D") if days < 6 else (days / 7, "W") if days < 14.1 else (days / 30.4, "MS")
    )
    return unit if round(count) <= 1 else f"{round(count)}{unit}"


def ask_about_gaps(df: pd.DataFrame, notes: list[str]) -> None:
    """Series that skip periods evenly are of a longer period, each on dates of its own."""
    stamps = pd.Index(df["ds"].unique()).sort_values()
    if not isinstance(stamps, pd.DatetimeIndex) or len(stamps) < 6:
        return
    period, ids = frequency.infer(stamps), df["unique_id"].array
    some = ids.codes < MOST_SERIES
    position = np.round((df["ds"][some] - stamps[0]) / pd.Timedelta(days=period.days))
    spacings = comb_spacings(ids.codes[some], position.to_numpy())
    shared = comb_spacings(np.zeros(len(position)), position.to_numpy())
    if shared.any() and 2 * (spacings > 0).sum() <= len(spacings):  # with zeros left out
        spacings = pd.Series(shared.item(), np.unique(ids.codes[some]))
    if not (combs := spacings[spacings > 0]).size:
        return
    days, names = float(combs.median()) * period.days, listed(ids.categories[combs.index], 4)
    text = f"the rows of {names} are {days:.3g} days apart, but the dates together are {period}"
    if 2 * len(combs) > len(spacings) and days >= 1:
        own = {"hour": "h", "business day": "B"}.get(period.unit, _alias(period.days))
        text += f"; --freq {_alias(days)} makes longer periods, and --freq {own} puts zeros between"
        ask(notes, text, "--freq", _alias(days), others=[("--freq", own)])
    elif (df["y"] == 0).any():
        notes.append(Caution(f"{text}, so the periods between count as zero sales"))


def writes_zeros(df: pd.DataFrame) -> bool:
    """Whether a period with no sale has a row. If not, a series' last row is only its last sale."""
    position = pd.Series(pd.factorize(df["ds"], sort=True)[0])
    by_series = position.groupby(df["unique_id"].array.codes)
    first, last, rows = by_series.min(), by_series.max(), by_series.nunique()
    gaps, brief = (last - first + 1 - rows).sum(), ((rows <= 3) & (last < position.max())).sum()
    return bool((df["y"] == 0).sum() > gaps + brief)
