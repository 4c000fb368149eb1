"""A plan: the coming periods' covariates, and which of those periods are closed."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import cells, frames, joining, sparse_plans
from shmoe.forecast._data.cells import listed, match_ids
from shmoe.forecast._data.panel import DEFAULT_MASK, Column, Panel
from shmoe.forecast._data.uneven import even_out
from shmoe.forecast.settings import Settings

WIDER = 1.1  # times the widest range that a series has had, to call a planned one unseen


def _places(panel: Panel, futr_df: pd.DataFrame, settings: Settings) -> np.ndarray:
    """Each row's period in the grid, or -1."""
    codes, stamps = cells.time_stamps(futr_df[settings.time_col])
    if evened := even_out(stamps, panel.frequency):
        stamps = evened.stamps
    return np.asarray(panel.grid_ahead(settings.h).get_indexer(stamps)[codes])


def _cells(
    panel: Panel, futr_df: pd.DataFrame, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that lie in a series' horizon, and their flat places in [S, h]."""
    codes, found = cells.factorize(futr_df[settings.id_col])
    series = match_ids(found, panel.ids)[codes]
    step = _places(panel, futr_df, settings) - panel.stop[series]
    used = (series >= 0) & (step >= 0) & (step < settings.h)
    return used, (series * settings.h + step)[used]


def _miscounted(panel: Panel, rows: np.ndarray) -> InputError:
    """Of the plan's number of `rows` [S, h]."""
    wrong = rows > 1 if rows.max() > 1 else rows == 0
    s, t = np.argwhere(wrong)[0]
    return InputError(
        f"futr_df has {rows[s, t] or 'no'} rows for series {cells.show(panel.ids[s])} on "
        f"{cells.show(panel.grid_ahead(rows.shape[1])[panel.stop[s] + t])}, but needs exactly one "
        f"({(rows != 1).sum():,} of {rows.size:,} periods are missing or doubled). Rows may be "
        "left out only if all that are listed differ from the usual, as promotions do"
    )


def _planned(panel: Panel, rows: pd.DataFrame, cell: np.ndarray, h: int) -> dict[str, Column]:
    """The covariates [S, h], empty but for the flat places `cell` of these rows."""
    found = {}
    for name, history in panel.future.items():
        planned = cells.covariate(rows[name], history.categories is not None)
        values, categories = joining.in_terms_of(history, planned)
        ahead = np.full((len(panel.ids), h), history.blank, values.dtype)
        ahead.reshape(-1)[cell] = values
        found[name] = Column(ahead, categories)
    return found


def with_future(panel: Panel, futr_df: pd.DataFrame | None, settings: Settings) -> Panel:
    """Appends the next h periods of the future covariates, joined by id and date. A period is open
    unless the plan says otherwise."""
    names, h = [*panel.future, *filter(None, [settings.open_col])], settings.h
    if futr_df is None and panel.future:
        raise InputError(
            f"the model uses {', '.join(panel.future)}, so it needs futr_df (--future) with their "
            f"values for the next {h} periods"
        )
    if futr_df is None or not names:
        return panel
    cells.require_columns(futr_df, [settings.id_col, settings.time_col, *names], "futr_df")
    used, cell = _cells(panel, futr_df, settings)
    if settings.open_col:
        closed = np.zeros((len(panel.ids), h), bool)
        closed.reshape(-1)[cell[frames.is_off(futr_df[settings.open_col][used], *frames.OPEN)]] = (
            True
        )
        panel = replace(panel, closed=closed)
    if not panel.future:
        return panel

    rows = np.bincount(cell, minlength=len(panel.ids) * h).reshape(-1, h)
    if rows.max() != 1 and not futr_df.empty:
        raise _miscounted(panel, rows)
    ahead = _planned(panel, futr_df[used], cell, h)
    if not rows.all():
        is_ordinary = rows > (0 if panel.closed is None else panel.closed)
        if (whole := sparse_plans.completed(panel, ahead, is_ordinary)) is None:
            raise _miscounted(panel, rows)
        ahead = whole
        text = f"the plan lists {rows.sum():,} of {rows.size:,} periods; the others have the usual "
        warnings.warn(text + listed(ahead), cells.Finding, stacklevel=5)
    future = {
        name: Column(np.hstack([panel.future[name].values[:, : panel.periods], values]), categories)
        for name, (values, categories) in ahead.items()
    }
    return replace(panel, future=future)


def with_launches(
    panel: Panel, futr_df: pd.DataFrame | None, settings: Settings, fitted: pd.Index
) -> Panel:
    """Adds the items that only the plan has, if it has their whole horizon."""
    if futr_df is None or not (panel.future or settings.open_col):
        return panel
    cells.require_columns(futr_df, [settings.id_col, settings.time_col], "futr_df")
    codes, found = cells.factorize(futr_df[settings.id_col])
    is_new = (match_ids(found, panel.ids) < 0) & (match_ids(found, fitted) < 0)
    if not is_new.any():
        return panel
    step = _places(panel, futr_df, settings) - panel.stop.max()
    rows = np.bincount(codes[(step >= 0) & (step < settings.h)], minlength=len(found))
    is_whole = rows >= (settings.h if panel.future else 1)
    outcomes = {"forecast as new": is_whole, "left out, as it lacks periods of theirs": ~is_whole}
    for outcome, is_such in outcomes.items():
        if len(names := found[is_new & is_such & (rows > 0)]):
            text = f"{listed(map(cells.show, names))}: only in the plan, and {outcome}"
            warnings.warn(text, stacklevel=4)
    return joining.with_series(panel, found[is_new & is_whole])


def _ends(values: np.ndarray) -> np.ndarray:
    return np.stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])


def _unseen_numbers(name: str, ahead: Panel, fitted: Panel) -> str | None:
    """Each series is held against its own range, since items differ more than one item's prices."""
    values, seen = ahead.future[name].values, _ends(fitted.future[name].values[:, : fitted.periods])
    if np.isnan(seen).all():
        return None
    whole, row = np.array([[np.nanmin(seen)], [np.nanmax(seen)]]), match_ids(ahead.ids, fitted.ids)
    is_known = (row >= 0) & ~np.isnan(seen[0, row])
    own, planned = np.where(is_known, seen[:, row], whole), _ends(values[:, ahead.periods :])

    def width(ends: np.ndarray) -> np.ndarray:
        return np.asarray(np.diff(np.log(ends.clip(1e-30)) if whole[0] > 0 else ends, axis=0)[0])

    widest = np.where(is_known, np.nanquantile(width(seen), 0.99, method="higher"), width(whole))
    both = np.stack([np.fmin(own[0], planned[0]), np.fmax(own[1], planned[1])])
    rows = np.flatnonzero(width(both) > WIDER * np.maximum(widest, width(own)) + 1e-6)
    if not len(rows):
        return None
    (low, high), (least, most) = own[:, rows[0]], planned[:, rows[0]]
    return (
        f"the plan's {name} is outside the range that the model learned from for {len(rows):,} "
        f"series, so their forecasts are guesses: {cells.show(ahead.ids[rows[0]])} has "
        f"{most if most > high else least:g}, where it had {low:g} to {high:g}"
    )


def _unseen_categories(name: str, ahead: Panel, fitted: Panel) -> str | None:
    values, categories = ahead.future[name]
    planned = [
        (categories or [])[code] for code in np.unique(values[:, ahead.periods :]) if code >= 0
    ]
    unseen = [text for text in planned if text not in (fitted.future[name].categories or [])]
    text = f"the plan's {name} holds {listed(map(repr, unseen))}, which the model has not seen"
    return text if unseen else None


def _empty(name: str, ahead: Panel) -> str | None:
    column = ahead.future[name]
    is_empty = np.isnan(column.values) if column.categories is None else column.values < 0
    before, planned = np.split(is_empty, [ahead.periods], axis=1)
    known = ~np.isnan(ahead.y)
    # Where a column is mostly empty, as an event's is, that is one of its values.
    is_usual = 2 * (before & known).sum(1) >= known.sum(1)
    if not len(ids := ahead.ids[planned.all(1) & ~is_usual]):
        return None
    return f"the plan's {name} is empty for {listed(map(cells.show, ids), 4)}, and taken as unknown"


def cautions(ahead: Panel, fitted: Panel, settings: Settings) -> list[str]:
    """For a panel from `with_future`, whose model was fitted on the other."""
    found: list[str | None] = []
    for name, column in ahead.future.items():
        unseen = _unseen_numbers if column.categories is None else _unseen_categories
        found += [_empty(name, ahead), unseen(name, ahead, fitted)]
    if settings.open_col and ahead.closed is None:
        found.append(f"no plan (futr_df, --future) gives {settings.open_col}, so none is closed")
    name = settings.mask_col or DEFAULT_MASK
    if name in ahead.future and name != settings.open_col:
        found.append(
            f"{name} marks unknown sales, so a period that is planned as 0 is still forecast. If 0 "
            f"means closed, give open_col={name!r} (--open-col {name}) instead"
        )
    return list(filter(None, found))
