"""A planner's terms for each item: how long its stock must last, how surely, and what it has."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data import units
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import Dependence
from shmoe.forecast._paths.request import (
    LEAD_TIME,
    MOST_PER_CENT,
    PER_CENT,
    ByItem,
    Rule,
    whole_periods,
)
from shmoe.forecast.settings import MAX_WINDOW

MOST_UNITS = 1e15  # float64 holds every count up to here
REVIEW = LEAD_TIME._replace(argument="review", what="review period")
SERVICE_LEVEL = Rule(
    "service_level", "service level", PER_CENT, lambda v: (v >= 1) & (v <= MOST_PER_CENT)
)
FILL_RATE = SERVICE_LEVEL._replace(argument="fill_rate", what="fill rate", may_lack=True)
ON_HAND = Rule("on_hand", "stock on hand", "a number of units", lambda v: np.abs(v) < MOST_UNITS)
PACK = Rule(
    "pack",
    "pack",
    "a whole number from 1 up",
    lambda v: (v >= 1) & (v == v.round()) & (v < MOST_UNITS),
)
DECIMAL_PACK = Rule("pack", "pack", "a number above 0", lambda v: (v > 0) & (v < MOST_UNITS))


class Policy(NamedTuple):
    """Each [S]."""

    lead_time: np.ndarray
    cover: np.ndarray  # the lead time and the review period, in whole periods
    target: np.ndarray  # as a share
    is_fill_rate: np.ndarray  # or else the target is a service level
    on_hand: np.ndarray
    pack: np.ndarray  # NaN for the item's own unit

    def aims(self, dependence: Dependence) -> np.ndarray:
        """The targets on a model's own paths."""
        return np.where(self.is_fill_rate, dependence.fill_target(self.target), self.target)


class Terms(NamedTuple):
    """As the user gave them."""

    lead_time: ByItem = None
    review: ByItem = 0
    service_level: ByItem = 95
    fill_rate: ByItem = None
    on_hand: ByItem = 0
    pack: ByItem = None

    def longest_cover(self, panel: Panel) -> int:
        spans = LEAD_TIME.values(self.lead_time, panel) + REVIEW.values(self.review, panel)
        if spans.max() > MAX_WINDOW:
            raise InputError(
                f"the lead time and review period come to {spans.max():g} periods, but the limit "
                f"is {MAX_WINDOW:,}"
            )
        return max(1, int(np.ceil(spans.max().round(9))))

    def _on_hand(self, latest: pd.DataFrame | None) -> ByItem:
        if not isinstance(self.on_hand, str):
            return self.on_hand
        if latest is None or self.on_hand not in latest:
            raise InputError(
                f"the latest rows have no column {self.on_hand!r} with one value a series, and an "
                "earlier stock on hand would be out of date. Give it with them, or in static_df "
                "(--on-hand COLUMN=FILE)"
            )
        return latest[self.on_hand]

    def _packs(self, panel: Panel) -> np.ndarray:
        if self.pack is None:
            return np.full(len(panel.ids), np.nan)
        return (DECIMAL_PACK if units.has_decimals(panel.y) else PACK).values(self.pack, panel)

    def resolve(self, panel: Panel, h: int, latest: pd.DataFrame | None = None) -> Policy:
        """`latest` has the static columns that came with the latest sales, by id."""
        review, lead = REVIEW.values(self.review, panel), self.lead_time
        lead = (h - review).clip(0) if lead is None else LEAD_TIME.values(lead, panel)
        what = "lead time and review period" if review.any() else LEAD_TIME.what
        cover = whole_periods(lead + review, panel, h, what)

        fill = FILL_RATE.values(np.nan if self.fill_rate is None else self.fill_rate, panel)
        is_fill_rate = ~np.isnan(fill)
        rule = SERVICE_LEVEL._replace(may_lack=bool(is_fill_rate.any()))
        level = rule.values(np.nan if self.service_level is None else self.service_level, panel)
        if np.isnan(target := np.where(is_fill_rate, fill, level)).any():
            series = panel.ids[np.isnan(target).argmax()]
            raise InputError(f"series {series!r} has neither a service level nor a fill rate")
        has = ON_HAND.values(self._on_hand(latest), panel), self._packs(panel)
        return Policy(lead, cover, (target / 100).round(12), is_fill_rate, *has)
