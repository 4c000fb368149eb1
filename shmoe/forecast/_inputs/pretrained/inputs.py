"""All that the pretrained network is told about a series."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._inputs.groups import Groups
from shmoe.forecast._inputs.pretrained import history, lookups
from shmoe.forecast._inputs.pretrained.intervals import add_interval
from shmoe.forecast._inputs.pretrained.lift import Lift, add_lift
from shmoe.forecast._inputs.pretrained.lookups import WAYS, Way
from shmoe.forecast._inputs.pretrained.peers import Peers
from shmoe.forecast._inputs.pretrained.trends import add_trends

INDEX_SPANS = (2, 7, 28, 112, 364)  # periods, over which the peers' level is given
USUAL_INDEX = history.Usual(*np.ones((2, 1), np.float32))
LONGEST_LEAD = 365  # periods; the network has seen no longer one


class Told(NamedTuple):
    """What the covariates say of some windows."""

    lift: Lift | None
    kin: np.ndarray  # [series]: the log level that the static ones suggest, against the peers'


def by_age(values: np.ndarray) -> np.ndarray:
    """[series, periods] as [ages + 1, series], where the last row is 0."""
    result = np.zeros((values.shape[1] + 1, len(values)), values.dtype)
    result[:-1] = values.T[::-1]
    return result


class Inputs:
    """For windows on the periods that start at `times`, which run to the last horizon's end.
    `leads` [steps] are the periods to forecast, from 1."""

    def __init__(
        self,
        frequency: Frequency,
        times: np.ndarray,
        peers: Peers,
        leads: np.ndarray,
        by_calendar: np.ndarray | None = None,
    ) -> None:
        self.frequency, self.times, self.peers, self.leads = frequency, times, peers, leads
        self._by_calendar = by_calendar
        self._peer_times, self._index = np.array(peers.times), np.array(peers.index, np.float32)
        self._known: dict[int, tuple[dict[str, Way], np.ndarray, np.ndarray]] = {}

    def _ways(self, source: np.ndarray, origin: int) -> dict[str, Way]:
        targets = origin + self.leads - 1
        by_calendar = None if self._by_calendar is None else self._by_calendar[:, targets]
        times = self.times[origin], self.times[targets]
        return lookups.ways(self.frequency, source[-history.REACH :], *times, by_calendar)

    def _at(self, origin: int) -> tuple[dict[str, Way], np.ndarray, np.ndarray]:
        """What the windows from one place in `times` share: the ways to match, what the peers sold
        at those matches [2 * WAYS, steps], and the peers' levels."""
        if found := self._known.get(origin):
            return found
        seen = int(self._peer_times.searchsorted(self.times[origin]))
        index = by_age(self._index[None, :seen])
        known = by_age(self._index[None, :seen] >= 0)
        index, source = index * known, self._peer_times[:seen]
        ways = self._ways(self.times[:origin], origin)
        is_same = (
            seen == min(origin, history.REACH) and seen and source[-1] == self.times[origin - 1]
        )
        echoes = np.zeros((len(WAYS), 2, len(self.leads)), np.float32)
        for name, way in (ways if is_same else self._ways(source, origin)).items():
            echoes[WAYS.index(name)] = lookups.look_up(index, known, None, way, USUAL_INDEX)[
                [0, 3], 0
            ]
        levels = [np.log((index[:n].sum() + 0.1) / (known[:n].sum() + 0.1)) for n in INDEX_SPANS]
        stale = (self.times[origin] - source[-1]) / self.frequency.days if seen else LONGEST_LEAD
        found = ways, echoes.reshape(-1, len(self.leads)), np.r_[levels, np.log1p(stale) / 3]
        if len(self._known) * len(self.leads) < 2**17:
            self._known[origin] = found
        return found

    def add(
        self, y: np.ndarray, known: np.ndarray, origins: np.ndarray, told: Told, groups: Groups
    ) -> np.ndarray:
        """For y [series, at most REACH], with 0 for unknown sales, before the places `origins` in
        `times`. Gives the scale."""
        y, known = by_age(y), by_age(known)
        usual = history.add_history(y[:-1], known[:-1], self.peers, groups)
        exposed = add_lift(y[:-1], known[:-1], told.lift, usual, groups)
        exposed = None if exposed is None else np.pad(exposed, ((0, 1), (0, 0)))
        add_trends(y[:-1], known[:-1], self.leads, usual, groups)
        n, steps = groups.future.shape

        own = np.zeros((len(WAYS), 7, n, steps), np.float32)
        echoes = np.empty((2 * len(WAYS), n, steps), np.float32)
        levels = np.empty((len(INDEX_SPANS) + 1, n), np.float32)
        for origin in np.unique(origins).tolist():
            rows = np.flatnonzero(origins == origin)
            ways, shared, shared_levels = self._at(origin)
            echoes[:, rows], levels[:, rows] = shared[:, None], shared_levels[:, None]
            part = y[:, rows], known[:, rows], None if exposed is None else exposed[:, rows]
            now = history.Usual(usual.chance[rows], usual.size[rows])
            for name, way in ways.items():
                own[WAYS.index(name)][:, rows] = lookups.look_up(*part, way, now)

        leads, days = self.leads.clip(max=LONGEST_LEAD), self.frequency.days
        is_dated = self.frequency.unit != "step"
        groups.future.add("lead", np.log(leads) / 2, 1 / leads, np.sqrt(leads) / 5)
        groups.future.add("own echoes", *(each for way in own for each in way[:4]))
        groups.future.add("peers' echoes", *echoes)
        groups.static.add("peers", *np.array(self.peers.summary), *levels)
        apart = (self.peers.log_level + told.kin - np.log(usual.chance * usual.size)) / 2
        is_new = np.asarray(~known.any(0))
        groups.static.add("kin", told.kin, apart, apart * is_new, is_new)
        period = np.log(np.clip(days, 1 / 24, 92)) / 2
        groups.static.add("period", *np.array([period * is_dated, is_dated, days > 14]))
        groups.future.add("echoes now", *(each for way in own for each in way[4:6]))
        groups.future.add("largest echoes", *own[:, 6])
        add_interval(y, known, self.leads, usual, groups)
        groups.static.add("rhythm", *np.array(self.peers.rhythm))
        return usual.size
