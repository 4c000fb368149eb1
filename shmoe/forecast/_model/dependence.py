"""How errors go together: the few parameters of a Gaussian copula.

Each period's count is the inverse CDF of a standard normal, which is the sum of three parts:

    the groups' errors    relative to the mean, so they weigh more on a large series
    the series' own       a level and a slope that last through the horizon, and a passing spell
    noise                 the rest of the variance

A series that is younger than the others also has a level of its own that is not yet known.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

MOST_JOINT = 0.97  # of a normal's variance, so that some noise is always left
FILL_TARGETS = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.997])
SPELL = 1 / 7  # of the horizon; a passing error's correlation falls by e in that time


class Own(NamedTuple):
    """The make-up of a series' own error. The parts add up to 1."""

    level: float
    slope: float
    passing: float


class Shared(NamedTuple):
    """The relative variances of the error that series share if they agree in `columns`."""

    columns: tuple[str, ...]
    level: float
    passing: float
    period: float  # new in each


@dataclass(frozen=True)
class Dependence:
    """The defaults serve where there is too little history to learn from."""

    own: Own = Own(0.45, 0.2, 0.35)  # noqa: RUF009 (a tuple)
    sizes: tuple[float, ...] = (1.0,)  # mean sales a period
    strengths: tuple[float, ...] = (0.15,)  # the own error's share of the variance at those sizes
    shared: tuple[Shared, ...] = (Shared((), 0.04**2, 0.03**2, 0.05**2),)
    examined: tuple[str, ...] = ()  # the static columns whose groups were looked at
    windows: int = 0  # the forecasts that it was learned from
    spread: float = 0.0  # the variance of the series' log levels
    usual_age: float = 0.0  # their median known periods since a first sale
    filled: tuple[float, ...] = ()  # the fill rates that were reached at FILL_TARGETS

    @property
    def columns(self) -> list[str]:
        """Those whose groups share errors."""
        return sorted({name for shared in self.shared for name in shared.columns})

    def fill_target(self, wanted: np.ndarray) -> np.ndarray:
        """What to aim at for those fill rates. It is never less than they are."""
        needed = np.interp(wanted, (0, *self.filled), (0, *FILL_TARGETS)) if self.filled else 0
        return np.asarray(np.maximum(wanted, needed))

    def newness(self, ages: np.ndarray, lever: np.ndarray) -> np.ndarray:
        """The share of the variance that comes of not knowing a young series' level, beyond what
        the usual series has. Each period seen is one more draw around that level."""
        unknown = np.minimum(self.spread * lever**2, MOST_JOINT)
        own, usual = (unknown / (1 + unknown * age) for age in (ages, self.usual_age))
        return np.asarray(np.maximum(own - usual, 0), np.float32)

    def strength(self, sizes: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.interp(log_size(sizes), log_size(np.array(self.sizes)), self.strengths)
        )

    def scaled(self, own: Own, shared: Shared) -> Dependence:
        """With each part's variance multiplied."""
        parts = np.multiply(self.own, own)
        return replace(
            self,
            own=Own(*(parts / parts.sum()).tolist()),
            strengths=tuple((parts.sum() * np.array(self.strengths)).tolist()),
            shared=tuple(
                Shared(s.columns, *np.multiply(s[1:], shared[1:]).tolist()) for s in self.shared
            ),
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Dependence:
        shared = tuple(Shared(tuple(columns), *rest) for columns, *rest in saved["shared"])
        lists = {name: tuple(saved[name]) for name in ("sizes", "strengths", "examined")}
        lists["filled"] = tuple(saved.get("filled", ()))
        return cls(**{**saved, **lists, "own": Own(*saved["own"]), "shared": shared})


INDEPENDENT = Dependence(strengths=(0.0,), shared=())


def log_size(sizes: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(sizes, 1e-6))


def persistence(h: int) -> float:
    """The passing error's correlation between neighbouring periods."""
    return math.exp(-1 / max(1.0, SPELL * h))


def ramp(h: int) -> np.ndarray:
    """The slope's weight at each step, with a mean square of 1."""
    steps = np.arange(h) + 0.5
    return np.asarray(steps / np.sqrt(np.mean(steps**2)), np.float32)


def quarter(h: int) -> int:
    return math.ceil(h / 4)
