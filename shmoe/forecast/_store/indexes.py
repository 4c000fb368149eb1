"""A panel's ids, first period and labels as JSON, in their own types."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, labels


def _index_to_json(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.CategoricalIndex):
        categories = _index_to_json(index.categories)
        return {"categories": categories, "codes": index.codes.tolist(), "ordered": index.ordered}
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.name.startswith("dictionary"):
        return _index_to_json(pd.CategoricalIndex(index.tolist()))
    values = [value.item() if isinstance(value, np.generic) else value for value in index]
    if odd := [value for value in values if not isinstance(value, str | int | float)]:
        raise InputError(f"an id like {odd[0]!r} cannot be saved; make the ids text or integers")
    return {"values": values, "dtype": str(index.dtype)}


def _index_from_json(saved: dict[str, Any]) -> pd.Index:
    if "categories" in saved:
        categories = _index_from_json(saved["categories"])
        return pd.Index(pd.Categorical.from_codes(saved["codes"], categories, saved["ordered"]))
    return pd.Index(saved["values"], dtype=saved["dtype"])


def _first_to_json(grid: pd.Index) -> dict[str, Any]:
    if not isinstance(grid, pd.DatetimeIndex):
        return _index_to_json(grid[:1])
    zone = None if grid.tz is None else str(grid.tz)
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"the time zone {zone} cannot be saved; use a name like 'Europe/Rome'"
        ) from error
    return {"date": grid[0].isoformat(), "unit": grid.unit, "zone": zone}


def _first_from_json(saved: dict[str, Any]) -> pd.Index:
    if "date" not in saved:
        return _index_from_json(saved)
    first = pd.DatetimeIndex([saved["date"]]).as_unit(saved["unit"])
    return first.tz_convert(saved["zone"]) if saved["zone"] else first


def _label_to_json(column: pd.Series) -> dict[str, Any]:
    """Dates and other odd labels are kept as their text."""
    codes, values = cells.factorize(column, allow_empty=True)
    try:
        return {"codes": codes.tolist(), "values": _index_to_json(values)}
    except InputError:
        return _label_to_json(column.astype(object).map(cells.label, na_action="ignore"))


def _label_from_json(saved: dict[str, Any]) -> pd.Series:
    return labels.from_codes(np.array(saved["codes"]), _index_from_json(saved["values"]))


def to_json(panel: dict[str, Any]) -> dict[str, Any]:
    return panel | {
        "ids": _index_to_json(panel["ids"]),
        "first": _first_to_json(panel["first"]),
        "labels": {name: _label_to_json(column) for name, column in panel["labels"].items()},
    }


def from_json(panel: dict[str, Any]) -> dict[str, Any]:
    return panel | {
        "ids": _index_from_json(panel["ids"]),
        "first": _first_from_json(panel["first"]),
        "labels": {name: _label_from_json(saved) for name, saved in panel["labels"].items()},
    }
