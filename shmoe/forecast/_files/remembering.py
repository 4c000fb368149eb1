"""Reads a file as a saved model's first one was read, unless the flags or its columns differ."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from shmoe.forecast._files import period_headers
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.rows import conditions
from shmoe.forecast._files.tables import Table

# Those that hold for the next export too, as --since and --year do not.
GIVEN = ("date_order", "decimal", "encoding", "sheet", "where", "blanks", "language")
COLUMNS = ("layout", "id_cols", "one_series", "time_col", "target_col", "count_rows")


def of(table: Table, options: ReadOptions) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in GIVEN if getattr(options, name)}
    return given | {name: value for name, value in table.found.items() if value is not None}


def _has_columns(table: Table, saved: dict[str, Any]) -> bool:
    time = saved.get("time_col") or ""
    names = [*saved.get("id_cols", ()), saved.get("target_col")]
    names += [time] if table.find(time) else time.split(",")
    names += [name for name, _ in conditions(saved.get("where", ()), table.frame.columns)]
    return all(table.find(name) for name in filter(None, names))


def applied(table: Table, options: ReadOptions) -> ReadOptions:
    saved = dict(options.remembered or {})
    if not saved:
        return options
    is_pivot = saved.get("layout") == "periods"
    if not _has_columns(table, saved) or (is_pivot and not period_headers.find(table, options)):
        table.notes.append("its columns are not those of the model's file, so it is read afresh")
        return options
    table.is_familiar = True
    if options.id_cols or options.one_series:
        saved |= {"id_cols": (), "one_series": False}
    if options.target_col or options.count_rows:
        saved |= {"target_col": None, "count_rows": False}
    names = [name for name in (*GIVEN, *COLUMNS) if saved.get(name) and not getattr(options, name)]
    return replace(options, **{name: saved[name] for name in names})
