"""Reads a file as a saved model's first one was read, unless the flags or its columns differ."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from shmoe.errors import InputError
from shmoe.forecast._io.report import Question
from shmoe.forecast._reading import period_headers
from shmoe.forecast._reading.dates import FLAGS
from shmoe.forecast._reading.long_form import open_table
from shmoe.forecast._reading.options import ReadOptions
from shmoe.forecast._reading.rows import conditions
from shmoe.forecast._reading.tables import Table

# Those that hold for the next export too, as --since and --year do not.
GIVEN = ("where", "blanks", "holes", "repeats", "time_zone", "weeks")
# The next file may have been saved another way, so these only settle what it leaves open.
SPELLINGS = ("date_order", "decimal", "language", "encoding", "sheet")
COLUMNS = ("layout", "id_cols", "one_series", "time_col", "target_col", "count_rows")


def of(table: Table, options: ReadOptions) -> dict[str, Any]:
    earlier = {k: v for k, v in (options.remembered or {}).items() if k in SPELLINGS}
    given = {name: value for name in (*GIVEN, *SPELLINGS) if (value := getattr(options, name))}
    found = {name: value for name, value in table.found.items() if value is not None}
    if slashed := (options.remembered or {}).get("id_cells"):  # of series that have no row now
        found["id_cells"] = slashed | found.get("id_cells", {})
    return earlier | given | found


def answers(questions: Iterable[Question], options: ReadOptions) -> dict[str, Any]:
    """The remembered spellings that answer some of them."""
    saved, found = options.remembered or {}, dict[str, Any]()
    choices = {flags for question in questions for flags in (question.flags, *question.others)}
    for name in (name for name in SPELLINGS if saved.get(name) and not getattr(options, name)):
        flags = (FLAGS[saved[name]],) if name == "date_order" else (f"--{name}", saved[name])
        found |= {name: saved[name]} if flags in choices else {}
    return found


def opened(path: str, options: ReadOptions) -> Table:
    """On the remembered sheet if it has that, and in the remembered code page if it needs one."""
    saved, table = options.remembered or {}, None
    if saved.get("sheet") and not options.sheet:
        with contextlib.suppress(InputError):
            table = open_table(path, replace(options, sheet=saved["sheet"]))
    table = table or open_table(path, options)
    if (
        saved.get("encoding")
        and table.found.get("encoding", saved["encoding"]) != saved["encoding"]
    ):
        with contextlib.suppress(InputError):
            table = open_table(path, replace(options, encoding=saved["encoding"]))
    return table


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
