"""What training learns about a panel before the first step: windows, scales and vocabularies."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.continuity import Export
from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import Column, Panel
from shmoe.forecast._inputs.calendar import calendar_names
from shmoe.forecast._inputs.holidays import Holidays
from shmoe.forecast._inputs.pretrained import history
from shmoe.forecast._inputs.pretrained.peers import Peers
from shmoe.forecast._inputs.pretrained.shared import SharedCalendar
from shmoe.forecast.metrics import known_mean
from shmoe.forecast.settings import Settings

ROLES = ("future", "past", "static")
LEAST_REACH = 120  # periods; rare orders need ten years of months
CYCLE_DAYS = {"month": 6 * 31, "year": 3 * 366}  # how far back each is looked up


def _cycles(frequency: Frequency, periods: int) -> tuple[str, ...]:
    if frequency.unit == "step" or not 1 <= frequency.days < 365:
        return ()
    covered = frequency.days * periods
    wanted = {"month": frequency.days < 2 and covered >= 60, "year": covered >= 360}
    return tuple(name for name, useful in wanted.items() if useful)


def _typical_size(y: np.ndarray) -> float:
    sample = y[:: max(1, y.size // 4_000_000)]
    sizes = known_mean(np.where(sample > 0, sample, np.nan), axis=1)
    return 1.0 if np.isnan(sizes).all() else float(np.nanmedian(sizes))


@dataclass(frozen=True)
class Encoding:
    """A categorical covariate's vocabulary, or a numeric one's scaling."""

    categories: list[str] | None = None  # category i has code i + 1; code 0 is "unknown"
    log: bool = False
    mean: float = 0.0
    spread: float = 1.0
    spread_within: float = 1.0  # around each series' own mean

    @classmethod
    def fit(cls, column: Column, robust: bool = False) -> Encoding:
        if column.categories is not None:
            seen = {
                code for row in np.array_split(column.values, 64) for code in pd.unique(row.ravel())
            }
            return cls(sorted(column.categories[code] for code in seen - {-1}))
        values = column.values.reshape(len(column.values), -1)
        # Prices and other positive amounts act through their ratios.
        log = bool(np.fmin.reduce(values, axis=None) > 0)
        sample = values[:: max(1, values.size // 4_000_000)].astype(np.float64)
        sample = np.log(sample) if log else sample
        if robust and not np.isnan(sample).all():  # or one wild price would flatten all the others
            low, high = np.nanquantile(sample, [0.01, 0.99])
            margin = 10 * (high - low) or np.inf
            sample = sample.clip(low - margin, high + margin)
        mean = float(np.nan_to_num(known_mean(sample)))
        spread, within = (
            float(np.sqrt(np.nan_to_num(known_mean(np.square(sample - centre)))))
            for centre in (mean, known_mean(sample, axis=1)[:, None])
        )
        spread = spread if spread > 1e-6 * abs(mean) else max(1.0, abs(mean))
        return cls(None, log, mean, spread, max(within, 0.02 * spread))

    def transform(self, values: np.ndarray) -> np.ndarray:
        return (np.log(np.maximum(values, 1e-30)) if self.log else values) - np.float32(self.mean)

    def lookup(self, column: Column) -> np.ndarray:
        """Maps a column's codes, and -1, to this vocabulary's."""
        return np.append(pd.Index(self.categories).get_indexer(column.categories) + 1, 0)


@dataclass(frozen=True)
class Schema:
    frequency: Frequency
    horizon: int
    context: int  # the periods that the encoder reads
    memory: int  # the periods that the long-range summaries read
    calendar: list[str]
    typical_sales: float  # the level assumed of a series with no history
    future: dict[str, Encoding]
    past: dict[str, Encoding]
    static: dict[str, Encoding]
    feature_set: int = 1
    cycles: tuple[str, ...] = ()  # "month" and "year", where earlier ones are looked up
    typical_size: float = 1.0  # of a sale, assumed of a series that has had none
    holidays: Holidays | None = None
    peers: Peers | None = None  # in the pretrained network's set
    effects: dict[str, list[float]] | None = None  # of the covariates, in that set
    shared: SharedCalendar | None = None  # of a large panel, in that set
    bars: list[float] | None = None  # `suspects.Bars`
    export: Export | None = None  # which a fit adds, as it does the bars
    unit: float = 1.0  # the usual one of decimal sales: see `units`

    @property
    def anchored(self) -> bool:
        return self.feature_set == 2

    @property
    def since_set_6(self) -> bool:
        """That set has more than new inputs: the guard, the shared calendar, and a tuning that no
        id or seed moves. Earlier models and checkpoints keep their results without them."""
        return self.feature_set >= 6

    @property
    def single_periods(self) -> int:
        """The encoder's last tokens that are one period each."""
        return self.context if self.peers is None else history.SINGLE_PERIODS

    def is_categorical(self, name: str) -> bool:
        return (self.future | self.past | self.static)[name].categories is not None

    @property
    def reach(self) -> int:
        """The periods of sales that any feature reads."""
        if self.peers is not None:
            return history.REACH
        days = max((CYCLE_DAYS[name] for name in self.cycles), default=0)
        cycles = math.ceil(days / self.frequency.days) + self.context * bool(days)
        is_long = self.anchored and self.memory > self.context
        return max(self.memory, cycles, LEAST_REACH * is_long)

    @classmethod
    def fit(cls, panel: Panel, settings: Settings, holidays: Holidays | None = None) -> Schema:
        """`holidays` are those of a run that resumes."""
        frequency, periods = panel.frequency, panel.periods
        levels = np.concatenate([known_mean(rows, axis=1) for rows in np.array_split(panel.y, 64)])
        if np.isnan(levels).all():
            raise InputError("there are no known sales to train on")
        usual = 56 if frequency.days < 14 else 24
        usual = max(usual, min(2 * settings.h, 168), 2 * frequency.season * (frequency.days < 1))
        context = settings.input_size or max(1, min(usual, 168, periods // 2))
        year = 364 if frequency.days < 2 else 3 * frequency.season
        memory = (
            max(context, 672 if frequency.days < 1 else year) if settings.long_range else context
        )
        planned = {name: column.cut(slice(periods)) for name, column in panel.future.items()}
        future, past, static = (
            {
                name: Encoding.fit(column, settings.feature_set > 1)
                for name, column in columns.items()
            }
            for columns in (planned, panel.past, panel.static)
        )
        if settings.holidays and not holidays:
            holidays = Holidays.fit(settings.holidays, panel.grid)
        calendar, typical = calendar_names(frequency, periods), float(np.nanmedian(levels))
        first = cls(frequency, settings.h, context, memory, calendar, typical, future, past, static)
        return replace(
            first,
            feature_set=settings.feature_set,
            cycles=_cycles(frequency, periods) * (settings.feature_set > 1 and settings.long_range),
            typical_size=_typical_size(panel.y),
            holidays=holidays,
        )

    def lookups(self, panel: Panel) -> dict[str, np.ndarray]:
        """`Encoding.lookup` for each of the panel's categorical covariates."""
        return {
            name: encoding.lookup(getattr(panel, role)[name])
            for role in ROLES
            for name, encoding in getattr(self, role).items()
            if encoding.categories is not None
        }

    def row_order(self, panel: Panel) -> np.ndarray:
        """The order in which a fit samples the series. It goes by their sales, so that their names
        change no forecast."""
        if not self.since_set_6:
            return np.arange(len(panel.y))
        powers = np.vander(np.sqrt(np.arange(panel.periods) + 1.0), 2)
        sums = [np.nan_to_num(rows) @ powers for rows in np.array_split(panel.y, 64)]
        return np.lexsort(np.concatenate(sums).round(3).T)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Schema:
        roles = {role: {k: Encoding(**v) for k, v in saved[role].items()} for role in ROLES}
        parts = {
            "frequency": Frequency(*saved["frequency"]),
            "cycles": tuple(saved.get("cycles", ())),
            "holidays": saved.get("holidays") and Holidays(**saved["holidays"]),
            "export": saved.get("export") and Export(*saved["export"]),
            "shared": saved.get("shared") and SharedCalendar(**saved["shared"]),
            "peers": saved.get("peers") and Peers(**saved["peers"]),
        }
        return cls(**{**saved, **roles, **parts})
