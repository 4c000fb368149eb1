"""What a join must keep of the earlier panel to be undone: only the periods that it changed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from shmoe.forecast._data import cells, suspects
from shmoe.forecast._data.joining import moved
from shmoe.forecast._data.panel import Column, Panel


def _temporal(panel: Panel) -> list[Column]:
    return [
        Column(panel.y),
        Column(panel.is_sold_out),
        *panel.future.values(),
        *panel.past.values(),
    ]


def _as_it_was_laid(after: Panel, before: Panel, periods: int) -> list[np.ndarray]:
    """The later panel's values, for the earlier one's series and its last `periods`."""
    rows = cells.match_ids(before.ids, after.ids)
    stop = after.grid.get_loc(before.grid[0]) + before.stop
    return [
        moved(column._replace(values=column.values[rows]), after.stop[rows], stop, periods)
        for column in _temporal(after)
    ]


def changed_end(before: Panel, after: Panel) -> Panel | None:
    """The end of `before`, from the first period in which `after` differs. None if that has the
    same sales."""
    is_changed = np.zeros(before.periods, bool)
    laid = _as_it_was_laid(after, before, before.periods)
    for (old, _), new in zip(_temporal(before), laid, strict=True):
        is_changed |= ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(0)
    has_grown = after.y.size > before.y.size or len(after.grid) > len(before.grid)
    if not (has_grown or is_changed.any()):
        return None
    return before.tail(int(np.logical_or.accumulate(is_changed).sum()))


def restored(end: Panel, periods: int, after: Panel) -> Panel:
    """The panel of so many `periods` whose `changed_end` that is."""
    laid, columns = _as_it_was_laid(after, end, periods), []
    for (own, categories), values in zip(_temporal(end), laid, strict=True):
        values[:, periods - end.periods :] = own
        columns.append(Column(values, categories))
    (y, _), (marks, _), *others = columns
    sold_out = None if end.sold_out is None else marks
    future = dict(zip(end.future, others, strict=False))
    past = dict(zip(end.past, others[len(future) :], strict=True))
    return suspects.as_treated(replace(end, y=y, future=future, past=past, sold_out=sold_out))
