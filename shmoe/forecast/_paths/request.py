"""Checks what a user asks to have added up, before any work is done."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._paths.shared import useful_columns
from shmoe.forecast._paths.sums import Total
from shmoe.forecast.settings import Settings

ByItem: TypeAlias = float | str | pd.Series | Mapping[Any, Any] | None
Periods: TypeAlias = ByItem
By = Sequence[str] | str | None
MOST_PER_CENT = 99.9999
PER_CENT = f"in per cent, like 95, and at most {MOST_PER_CENT}"


class Request(NamedTuple):
    total: Total
    keys: pd.DataFrame  # a row a group: its id, or its labels
    stop: np.ndarray  # [groups]: as `Panel.stop`


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_quantiles(quantiles: Iterable[float] | float | None) -> list[float]:
    given = [] if quantiles is None else quantiles
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for value in values:
        if not _is_number(value) or not 0 < value < 1 - 1e-10:
            raise InputError(f"a quantile is {value!r}, but must lie between 0 and 1, like 0.95")
    return sorted({float(str(value)) for value in values})  # a float32's 0.95 stays 0.95


def check_service_level(level: float) -> float:
    """As a quantile."""
    if not _is_number(level) or not 1 <= level <= MOST_PER_CENT:
        raise InputError(f"the service level is {level!r}, but must be {PER_CENT}")
    return round(level / 100, 12)


def _by_series(given: ByItem, panel: Panel, argument: str) -> pd.Series:
    if isinstance(given, str):
        labels.require(table := labels.of(panel), [given], f"to give {argument}")
        return table[given]
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(
            f"{argument} is a {type(given).__name__}, but must be a number, a Series or dict by "
            "id, or the name of a static column"
        )
    by_id = given if isinstance(given, pd.Series) else pd.Series(dict(given), dtype=object)
    if (twice := pd.Index(map(cells.label, by_id.index)).duplicated()).any():
        raise InputError(f"{argument} names series {cells.show(by_id.index[twice.argmax()])} twice")
    return by_id.reset_index(drop=True).reindex(cells.match_ids(panel.ids, by_id.index))


class Rule(NamedTuple):
    """What a number that may differ by item has to be."""

    argument: str
    what: str
    must_be: str
    holds: Callable[[np.ndarray], np.ndarray]
    may_lack: bool = False

    def values(self, given: ByItem, panel: Panel) -> np.ndarray:
        """[S], in float64."""
        is_one = _is_number(given)
        column = pd.Series([given]) if is_one else _by_series(given, panel, self.argument)
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        values = numbers.to_numpy(np.float64, na_value=np.nan)
        is_good = np.isfinite(values) & self.holds(values) & (column.dtype.kind not in "bmM")
        if (bad := ~(is_good | (column.isna().to_numpy() & self.may_lack))).any():
            row = int(bad.argmax())
            whose = "" if is_one else f" of series {cells.show(panel.ids[row])}"
            if pd.isna(value := column.iloc[row]):
                count = f"{bad.sum():,} are missing or wrong"
                raise InputError(f"the {self.what}{whose} is missing ({count})")
            raise InputError(
                f"the {self.what}{whose} is {cells.show(value)}, but must be {self.must_be}"
            )
        return np.broadcast_to(values, len(panel.ids))


LEAD_TIME = Rule("lead_time", "lead time", "a number of periods from 0 up", lambda v: v >= 0)


def whole_periods(spans: np.ndarray, panel: Panel, h: int, what: str) -> np.ndarray:
    """A part of a period counts as the whole of it."""
    periods = np.ceil(spans.clip(max=1e15).round(9))
    if periods.max() > h:
        row = int(np.argmax(periods > h))
        whose = f" of series {cells.show(panel.ids[row])}" if np.ptp(spans) else ""
        raise InputError(
            f"the {what}{whose} is {spans[row]:g}, past the horizon of {h} periods; train with a "
            f"horizon of at least {periods.max():g}"
        )
    return periods.astype(np.int64)


def lead_times(periods: Periods, panel: Panel, h: int) -> np.ndarray:
    """One item's may be 0, but a total of no periods for all is a mistake."""
    if _is_number(periods) and periods == 0:
        raise InputError(f"the lead time is 0, but must be a whole number of periods from 1 to {h}")
    spans = LEAD_TIME._replace(argument="periods").values(periods, panel)
    return whole_periods(spans, panel, h, LEAD_TIME.what)


def names_of(by: By) -> list[str]:
    if isinstance(by, str):
        return [by]
    if by is not None and not (isinstance(by, Iterable) and all(isinstance(n, str) for n in by)):
        raise InputError(f"by is {by!r}, but must be the names of static columns")
    return [] if by is None else list(dict.fromkeys(by))


def resolve(
    panel: Panel, settings: Settings, periods: Periods, by: By, cumulative: bool = False
) -> Request:
    if cumulative and periods is not None:
        raise InputError("cumulative gives the total for every lead time, so it takes no periods")
    leads = None if periods is None else lead_times(periods, panel, settings.h)
    ids, names = pd.Series(panel.ids, dtype=panel.ids.dtype), names_of(by)
    table = labels.of(panel).assign(**{settings.id_col: ids})
    if by is None:
        total = Total(np.arange(len(ids)), leads, cumulative)
        return Request(total, table[[settings.id_col]], panel.stop)

    labels.require(
        labels.of(panel), [name for name in names if name != settings.id_col], "to add up by"
    )
    groups, firsts = labels.group(table, names)
    if (apart := panel.stop != panel.stop[firsts][groups]).any():
        pair = firsts[groups[apart.argmax()]], apart.argmax()
        a, b = (
            f"{cells.show(ids[i])} on {cells.show(panel.grid[panel.stop[i] - 1])}" for i in pair
        )
        raise InputError(
            f"series of one group end on different dates ({a}, and {b}), so they cannot be added "
            "up; ends='shared' (--ends shared) runs every series to the last date"
        )
    keys = table[names].iloc[firsts].reset_index(drop=True)
    return Request(Total(groups, leads, cumulative), keys, panel.stop[firsts])


def warn_of_unexamined(panel: Panel, by: By, dependence: Dependence) -> None:
    table = labels.of(panel)
    grouping = useful_columns(table[[name for name in names_of(by) if name in table]])
    if dependence.windows and (new := [n for n in grouping if n not in dependence.examined]):
        warnings.warn(
            f"the fit did not look at the errors shared within each {new[0]}, so these bands may "
            "be too narrow; give that column to the fit, as text or categories",
            stacklevel=4,
        )
