"""A planner's terms for each item: how long its stock must last, and how surely or at what cost."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from shmoe.errors import InputError
from shmoe.forecast._data import cells, units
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
HOLDING_COST = Rule(
    "holding_cost", "holding cost", "a number above 0", lambda v: v > 0, may_lack=True
)
SHORTAGE_COST = Rule(
    "shortage_cost", "shortage cost", "a number from 0 up", lambda v: v >= 0, may_lack=True
)
MIN_ORDER = Rule(
    "min_order", "least order", "a number from 0 up", lambda v: (v >= 0) & (v < MOST_UNITS)
)
PACK = Rule(
    "pack",
    "pack",
    "a whole number from 1 up",
    lambda v: (v >= 1) & (v == v.round()) & (v < MOST_UNITS),
)
DECIMAL_PACK = Rule("pack", "pack", "a number above 0", lambda v: (v > 0) & (v < MOST_UNITS))


class Policy(NamedTuple):
    """Each [S]. An order answers for the periods from `arrival` up to `cover`."""

    lead_time: np.ndarray
    cover: np.ndarray  # the lead time and the review period, in whole periods
    target: np.ndarray  # as a share; NaN where the costs take its place
    is_fill_rate: np.ndarray  # or else the target is a service level
    holding_cost: np.ndarray  # NaN where there is a target
    shortage_cost: np.ndarray
    lost_sales: np.ndarray  # or else demand that is not served waits
    pack: np.ndarray  # NaN for the item's own unit
    min_order: np.ndarray

    @property
    def has_costs(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.holding_cost))

    @property
    def arrival(self) -> np.ndarray:
        """With no review period, orders go out all the time. So what has been ordered by a period's
        start is there in its cover's last period."""
        return np.minimum(np.ceil(self.lead_time.round(9)).astype(int), (self.cover - 1).clip(0))

    @property
    def interval(self) -> np.ndarray:
        """The periods between two orders."""
        return np.asarray((self.cover - self.arrival).clip(1))

    def rows(self, rows: np.ndarray) -> Policy:
        return Policy(*(part[rows] for part in self))

    def aimed(self, dependence: Dependence) -> Policy:
        """With the targets for a model's own paths."""
        aims = np.where(self.is_fill_rate, dependence.fill_target(self.target), self.target)
        return self._replace(target=aims)

    def leaner(self, factor: float) -> Policy:
        """As if stock cost so many times as much to hold."""
        return self._replace(holding_cost=factor * self.holding_cost)


def _or_empty(rule: Rule, given: ByItem, panel: Panel) -> np.ndarray:
    return rule.values(np.nan if given is None else given, panel)


class Terms(NamedTuple):
    """As the user gave them."""

    lead_time: ByItem = None
    review: ByItem = 0
    service_level: ByItem = 95
    fill_rate: ByItem = None
    pack: ByItem = None
    holding_cost: ByItem = None
    shortage_cost: ByItem = None
    lost_sales: bool | None = None
    min_order: ByItem = 0

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Terms:
        return cls(**{name: given[name] for name in cls._fields if name in given})

    @property
    def is_by_cost(self) -> bool:
        return self.holding_cost is not None or self.shortage_cost is not None

    @property
    def loses_sales(self) -> bool:
        if not isinstance(self.lost_sales, bool | np.bool_ | None):
            raise InputError(f"lost_sales is {self.lost_sales!r}, but must be True or False")
        return self.is_by_cost if self.lost_sales is None else bool(self.lost_sales)

    def _spans(self, panel: Panel, h: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The lead time, and the cover. Costs and lost sales both count from the order's arrival,
        so with them the cover has a whole period after it."""
        review, needs_a_period = (
            REVIEW.values(self.review, panel),
            self.is_by_cost | self.loses_sales,
        )
        if self.lead_time is None and h is not None:
            lead = (h - review.clip(needs_a_period)).clip(0)
        else:
            lead = LEAD_TIME.values(self.lead_time, panel)
        least = np.ceil(lead.round(9)) + 1 if needs_a_period else 0
        return lead, np.maximum(lead + review, least)

    def longest_cover(self, panel: Panel) -> int:
        if (longest := self._spans(panel, None)[1].max()) > MAX_WINDOW:
            raise InputError(
                f"the lead time and review period come to {longest:g} periods, but the limit "
                f"is {MAX_WINDOW:,}"
            )
        return max(1, int(np.ceil(longest.round(9))))

    def _packs(self, panel: Panel) -> np.ndarray:
        if self.pack is None:
            return np.full(len(panel.ids), np.nan)
        return (DECIMAL_PACK if units.has_decimals(panel.y) else PACK).values(self.pack, panel)

    def _costs(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        holding = _or_empty(HOLDING_COST, self.holding_cost, panel)
        shortage = _or_empty(SHORTAGE_COST, self.shortage_cost, panel)
        if (has_one := np.isnan(holding) != np.isnan(shortage)).any():
            raise InputError(
                f"series {cells.show(panel.ids[has_one.argmax()])} has only one of the holding "
                "cost and the shortage cost, but needs both or neither"
            )
        return holding, shortage

    def _targets(self, panel: Panel, has_costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fill = _or_empty(FILL_RATE, self.fill_rate, panel)
        is_fill_rate = ~np.isnan(fill) & ~has_costs
        rule = SERVICE_LEVEL._replace(may_lack=bool((is_fill_rate | has_costs).any()))
        target = np.where(is_fill_rate, fill, _or_empty(rule, self.service_level, panel))
        if (has_none := np.isnan(target) & ~has_costs).any():
            series = panel.ids[has_none.argmax()]
            raise InputError(f"series {series!r} has neither a service level nor a fill rate")
        return np.where(has_costs, np.nan, target / 100).round(12), is_fill_rate

    def resolve(self, panel: Panel, h: int) -> Policy:
        lead, spans = self._spans(panel, h)
        what = "lead time and review period" if (spans > lead).any() else LEAD_TIME.what
        cover, costs = whole_periods(spans, panel, h, what), self._costs(panel)
        targets = self._targets(panel, ~np.isnan(costs[0]))
        sizes = self._packs(panel), MIN_ORDER.values(self.min_order, panel)
        return Policy(lead, cover, *targets, *costs, np.full(len(lead), self.loses_sales), *sizes)
