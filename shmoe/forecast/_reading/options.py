"""What the user can say about a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

LAYOUTS = ("long", "periods", "items")


@dataclass(frozen=True)
class ReadOptions:
    id_cols: Sequence[str] = ()
    time_col: str | None = None  # several are joined by commas
    target_col: str | None = None
    count_rows: bool = False
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    categorical: Sequence[str] = ()
    layout: str | None = None
    where: Sequence[str] = ()  # NAME=VALUE or NAME!=VALUE
    blanks: str | None = None  # "zero" or "unknown"
    holes: str | None = None  # the same, for a long stretch with no row
    repeats: str | None = None  # "sum" or "once", for rows that are alike in every cell
    language: str | None = None
    year: int | None = None  # of the first month, where none has one
    since: str | None = None
    until: str | None = None
    unit: str | None = None  # "week" or "month": what the 05 of 202405 counts
    labels: Sequence[str] = ()  # columns with one value a series that are read, but no covariates
    groups: Sequence[str] = ()  # those of them that keep series apart, whatever the ids
    optional: Sequence[str] = ()  # those that the file may lack
    one_series: bool = False
    remembered: Mapping[str, Any] | None = None  # `Table.found` of an earlier file
    prices: bool = False  # also read each item's usual price
    time_zone: str | None = None
    weeks: str | None = None  # see `weeks.NUMBERINGS`
    on_hand: str | None = None  # the column of the stock
    force: bool = False  # a lone date stands for its whole period


class Wanted(Protocol):
    """The period and the columns that a reader is asked for, and the values that it may pass."""

    @property
    def freq(self) -> str | int | None: ...
    @property
    def mask_col(self) -> str | None: ...
    @property
    def open_col(self) -> str | None: ...
    @property
    def sold_out_col(self) -> str | None: ...
    @property
    def futr_exog_list(self) -> Sequence[str]: ...
    @property
    def hist_exog_list(self) -> Sequence[str]: ...
    @property
    def stat_exog_list(self) -> Sequence[str]: ...
    @property
    def gaps(self) -> str: ...
    @property
    def negative(self) -> str: ...
    @property
    def fractional(self) -> str: ...
