"""What an update changed, in a planner's words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.forecast._data import cells, habits
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import prediction
from shmoe.forecast._model.fitted import Fitted

MOVES = 5


def _named(ids: pd.Index) -> str:
    return cells.listed(map(cells.show, ids))


def _moves(before: Fitted, after: Panel, rows: np.ndarray) -> list[str]:
    """Against the noise of a count, so that one busy item does not always lead. Planned covariates
    are left unknown on both sides."""
    network, schema, history = before
    old, new = (
        prediction.predict(network, schema, p.tail(schema.reach)).mean.sum(1).numpy()
        for p in (history, after)
    )
    ids, old, new = after.ids[rows >= 0], old[rows[rows >= 0]], new[rows >= 0]
    size = np.abs(new - old) / np.sqrt(new + old + 1)
    largest = [i for i in np.argsort(-size, kind="stable")[:MOVES] if abs(new[i] - old[i]) >= 0.1]
    return [f"{cells.show(ids[i])} {old[i]:,.1f} to {new[i]:,.1f}" for i in largest]


def describe(before: Fitted, after: Panel, absent: pd.Index, corrected: int) -> tuple[str, ...]:
    history, rows = before.history, cells.match_ids(after.ids, before.history.ids)
    was_selling = (rows >= 0) & (habits.of(history).idle[rows] == 0)
    end, was = (cells.show(panel.grid[panel.stop.max() - 1]) for panel in (after, history))
    span = f"still ends on {end}" if end == was else f"now runs to {end}, from {was}"
    lines = {
        "saved sales that were changed": f"{corrected:,}" if corrected else "",
        "new items": _named(after.ids[rows < 0]),
        "gone quiet": _named(after.ids[was_selling & (habits.of(after).idle > 0)]),
        "carried on with no new row": _named(absent),
        f"largest moves in the demand of the next {before.schema.horizon} periods": "; ".join(
            _moves(before, after, rows)
        ),
    }
    first = f"joined to the saved history, which has {len(after.ids):,} series and {span}"
    return first, *(f"{title}: {text}" for title, text in lines.items() if text)
