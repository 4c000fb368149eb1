"""Checks what a user asks to have added up, before any work is done."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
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

Periods: TypeAlias = int | str | pd.Series | Mapping[Any, int] | None
By = Sequence[str] | str | None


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
        if not _is_number(value) or not 0 < value < 1:
            raise InputError(f"a quantile is {value!r}, but must lie between 0 and 1, like 0.95")
    return sorted({float(str(value)) for value in values})  # a float32's 0.95 stays 0.95


def check_service_level(level: float) -> float:
    """As a quantile."""
    if not _is_number(level) or not 1 <= level < 100:
        raise InputError(f"the service level is {level!r}, but must be in per cent, like 95")
    return round(level / 100, 12)


def _by_series(periods: Periods, panel: Panel) -> pd.Series:
    if isinstance(periods, str):
        labels.require(table := labels.of(panel), [periods], "to give the lead times")
        return table[periods]
    if not isinstance(periods, pd.Series | Mapping):
        raise InputError(
            f"periods is a {type(periods).__name__}, but must be a number, a Series or dict by id, "
            "or the name of a static column"
        )
    given = periods if isinstance(periods, pd.Series) else pd.Series(dict(periods), dtype=object)
    if (twice := pd.Index(map(cells.label, given.index)).duplicated()).any():
        raise InputError(f"periods names series {cells.show(given.index[twice.argmax()])} twice")
    return given.reset_index(drop=True).reindex(cells.match_ids(panel.ids, given.index))


def lead_times(periods: Periods, panel: Panel, h: int) -> np.ndarray:
    is_one = _is_number(periods)
    given = pd.Series([periods]) if is_one else _by_series(periods, panel)
    is_numeric = given.dtype.kind not in "bmM"
    values = (
        pd.to_numeric(given.astype(object), errors="coerce") if is_numeric else given.isna() * 0
    )
    values = values.to_numpy(np.float64, na_value=np.nan)
    if (bad := ~((values >= 1) & (values <= h) & (values == np.floor(values)))).any():
        row = int(bad.argmax())
        whose = "" if is_one else f" of series {cells.show(panel.ids[row])}"
        if pd.isna(value := given.iloc[row]):
            raise InputError(
                f"the lead time{whose} is missing ({bad.sum():,} are missing or wrong)"
            )
        if h < values[row] < np.inf:
            raise InputError(
                f"the lead time{whose} is {values[row]:g}, past the horizon of {h} periods; train "
                f"with a horizon of at least {np.ceil(values[values < np.inf].max()):g}"
            )
        raise InputError(
            f"the lead time{whose} is {cells.show(value)}, but must be a whole number of periods "
            f"from 1 to {h}"
        )
    return np.broadcast_to(values.astype(np.int64), len(panel.ids))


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
            "be too narrow; give that column to the fit",
            stacklevel=4,
        )
