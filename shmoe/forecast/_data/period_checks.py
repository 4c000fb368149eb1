"""Signs that a table's periods are not what they seem."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import frequency as frequencies
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._data.uneven import even_out

LEAST_TEETH = 6  # rows of a series, to call their spacing regular


def comb_spacings(series: np.ndarray, position: np.ndarray) -> pd.Series:
    """By series with rows enough: the even gap between them if it skips periods, and else 0."""
    rows = pd.DataFrame({"series": series, "at": position}).drop_duplicates()
    rows = rows.sort_values(["series", "at"])
    gaps = rows.groupby("series")["at"].diff()
    by_series, usual = (
        gaps.groupby(rows["series"]),
        gaps.groupby(rows["series"]).transform("median"),
    )
    even = ((gaps - usual).abs() <= usual / 4).groupby(rows["series"]).sum() / by_series.count()
    wanders = (by_series.std() < 0.3 * by_series.mean()) & (by_series.count() > LEAST_TEETH)
    spacing = by_series.median().where(((even >= 0.85) | wanders) & (by_series.min() > 1), 0)
    return spacing[by_series.size() >= LEAST_TEETH]


def refuse_coded_dates(name: object, stamps: pd.Index, is_given: bool) -> None:
    """Counting on, 202413 would follow 202412. With a `freq`, only a jump shows the fault."""
    if isinstance(stamps, pd.DatetimeIndex):
        return
    values = stamps.to_numpy(np.int64)
    is_day = bool(values.min() >= 10**7)
    year, part = np.divmod(values // (100 if is_day else 1), 100)
    if not ((year >= 1950) & (year < 2100) & (part >= 1) & (part <= (12 if is_day else 53))).all():
        return
    if is_day and not np.isin(values % 100, range(1, 32)).all():
        return
    if is_given and len(set(values // 100)) == 1:
        return
    text, spelling = f"df[{name!r}].astype(str)", "%Y%m%d" if is_day else "%Y%m"
    if not is_day and part.max() > 12:
        text, spelling = f"{text} + '1'", "%G%V%u"
    raise InputError(
        f"{name} holds numbers like {values[0]}, which spell dates and do not count periods. "
        f"Convert them with pd.to_datetime({text}, format={spelling!r})"
    )


def _is_coarser(stamps: pd.Index, frequency: Frequency) -> Frequency | None:
    if len(stamps) < 4:
        return None
    stamps = evened.stamps.unique() if (evened := even_out(stamps, None)) else stamps
    own = frequencies.infer(stamps) if frequency.unit != "minute" else frequency
    return own if own.days >= 1.9 * frequency.days else None


def refuse_coarser(stamps: pd.Index, frequency: Frequency, fitted: Panel | None) -> None:
    """Unless the fitted sales were as far apart, the periods between would be false zeros."""
    if (own := _is_coarser(stamps, frequency)) is None:
        return
    if fitted is not None:
        rows, columns = np.nonzero(fitted.y[:1000] > 0)
        sold = fitted.grid[np.unique(fitted.stop[rows] - fitted.periods + columns)]
        if _is_coarser(sold, frequency):
            return
    raise InputError(
        f"this history is {own}, but the model is {frequency}. Fit a model on it, or if the "
        "periods between sold nothing, give them rows of 0"
    )
