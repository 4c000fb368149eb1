"""From a run's hindcasts to its `Dependence`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from shmoe.forecast._data import labels
from shmoe.forecast._data.panel import Panel, since_launch
from shmoe.forecast._model.dependence import Dependence, Own, Shared
from shmoe.forecast._paths import filling, own, shared
from shmoe.forecast._paths.hindcasts import Evidence, Hindcasts
from shmoe.forecast._training.loop import PASSES_TO_HOLD_OUT

# The retrained copy still remembers its held-out periods, their levels above all. These multiply
# the variances that it shows: not at all after few passes over the sales, and fully after many.
OWN_MARGINS = Own(level=1.5, slope=1.5, passing=1)
SHARED_MARGINS = Shared((), level=2, passing=1.5, period=1.5)
FEW_PASSES, MANY_PASSES = PASSES_TO_HOLD_OUT, 4


def learn(hindcasts: Hindcasts) -> Dependence:
    panel, evidence = hindcasts.panel, hindcasts.evidence()
    found = from_evidence(evidence, panel, hindcasts.seed)
    if evidence and found.windows:
        found = with_margins(found, hindcasts.passes)
        found = replace(found, filled=filling.reached(evidence, panel, found))
    return _with_ages(found, panel.y[:, -hindcasts.schema.reach :])


def _with_ages(found: Dependence, y: np.ndarray) -> Dependence:
    """One made-up series with a variance of 1 counts among them, for a panel of few."""
    ages = np.concatenate([since_launch(rows).sum(1) for rows in np.array_split(y, 64)])
    if not ages.any():
        return found
    levels = np.log(np.asarray(np.nansum(y, axis=1), np.float64)[ages > 0] / ages[ages > 0])
    spread = (np.square(levels - levels.mean()).sum() + 1) / len(levels)
    return replace(found, spread=float(spread), usual_age=float(np.median(ages[ages > 0])))


def with_margins(found: Dependence, passes: float) -> Dependence:
    own, shared = (
        [float(np.interp(passes, (FEW_PASSES, MANY_PASSES), (1, most))) for most in margins]
        for margins in (OWN_MARGINS, SHARED_MARGINS[1:])
    )
    return found.scaled(Own(*own), Shared((), *shared))


def from_evidence(evidence: Evidence | None, panel: Panel, seed: int = 0) -> Dependence:
    if evidence is None or np.isnan(evidence.actual).all():
        return Dependence()
    table = shared.as_groups(panel)
    found = shared.learn(evidence, table, panel.stop)
    groups, make_up = Dependence.shared if found is None else found, own.make_up(evidence)
    sizes, strengths = own.strengths(evidence, make_up, groups, seed)
    examined = tuple(name.removeprefix(labels.DIGEST) for name in shared.useful_columns(table))
    windows = int((~np.isnan(evidence.actual)).any(1).sum())
    return Dependence(make_up, sizes, strengths, groups, examined, windows)
