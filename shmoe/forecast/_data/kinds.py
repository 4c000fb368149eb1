"""Frames of other libraries, such as polars and pyarrow, to pandas and back."""

from __future__ import annotations

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import pandas as pd


class Kind(NamedTuple):
    """A frame's library, and the types of its id and time columns."""

    backend: Any
    types: dict[str, Any]


def _opened(frame: Any) -> Any:
    """A narwhals frame, or None for pandas' own and for what is no frame."""
    if frame is None or isinstance(frame, pd.DataFrame):
        return None
    opened = nw.from_native(frame, pass_through=True)
    return opened if isinstance(opened, nw.DataFrame | nw.LazyFrame) else None


def to_pandas(frame: Any, id_col: str, time_col: str) -> tuple[Any, Kind | None]:
    if (opened := _opened(frame)) is None:
        return frame, None
    opened = opened.collect() if isinstance(opened, nw.LazyFrame) else opened
    names = {id_col: id_col, time_col: time_col, "cutoff": time_col}
    types = {name: opened.schema[like] for name, like in names.items() if like in opened.columns}
    try:
        converted = opened.to_pandas()
    except ImportError:  # polars converts through pyarrow
        converted = pd.DataFrame({name: opened[name].to_numpy() for name in opened.columns})
        if zone := getattr(types.get(time_col), "time_zone", None):
            converted[time_col] = converted[time_col].dt.tz_localize("UTC").dt.tz_convert(zone)
    return converted, Kind(opened.implementation, types)


def from_pandas(frame: pd.DataFrame, kind: Kind | None) -> Any:
    if kind is None:
        return frame
    columns, zones = {}, {}
    for name, column in frame.items():
        if zone := getattr(column.dtype, "tz", None):
            column, zones[name] = column.dt.tz_convert(None), str(zone)
        values = column.to_numpy() if column.dtype.kind in "biufM" else None
        if values is None or values.dtype == object:
            values = column.astype(object).where(column.notna(), None).tolist()
        columns[name] = values
    result = nw.from_dict(columns, backend=kind.backend)
    changes = [
        nw.col(c).dt.replace_time_zone("UTC").dt.convert_time_zone(z) for c, z in zones.items()
    ]
    kept = (nw.Date, nw.Datetime, nw.Categorical, nw.Enum)
    changes += [
        nw.col(name).cast(dtype)
        for name, dtype in kind.types.items()
        if name in columns and name not in zones and dtype in kept and result.schema[name] != dtype
    ]
    return result.with_columns(changes).to_native() if changes else result.to_native()
