"""What the calendar says about each period."""

from __future__ import annotations

import numpy as np
import pandas as pd

from shmoe.forecast._data.frequency import Frequency

CALENDAR_CODES = {"hour": 24, "weekday": 7}
CALENDAR_HARMONICS = {"day of month": 3, "day of year": 4}


def calendar_names(frequency: Frequency, periods: int) -> list[str]:
    """The calendar features that a history of this length shows often enough to learn."""
    if frequency.unit == "step":
        return []
    days, covered = frequency.days, frequency.days * periods
    wanted = {
        "hour": days < 1,
        "weekday": days < 7,
        "day of month": days < 14 and covered >= 180,
        "day of year": covered >= 730,
    }
    return [name for name, useful in wanted.items() if useful]


def waves(turns: np.ndarray, count: int) -> np.ndarray:
    """[turns, 2 * count]: the sine and the cosine of each harmonic."""
    angles = 2 * np.pi * np.outer(turns, range(1, count + 1))
    return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(turns), -1)


def calendar_features(grid: pd.Index, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Real features and codes, one row a period.

    Long cycles enter as a few smooth waves. As categories, they would let a model tell dates
    apart and learn each one's noise.
    """
    reals, codes = [np.empty((len(grid), 0))], [np.empty((len(grid), 0))]
    for name in names:
        if name in CALENDAR_CODES:
            codes.append(np.asarray(grid.hour if name == "hour" else grid.day_of_week)[:, None])
        else:
            monthly = name == "day of month"
            turn = (
                (grid.day - 1) / grid.days_in_month if monthly else (grid.day_of_year - 1) / 365.25
            )
            angle = 2 * np.pi * np.outer(turn, np.arange(1, CALENDAR_HARMONICS[name] + 1))
            reals += [np.sin(angle), np.cos(angle)]
    return np.hstack(reals).astype(np.float32), np.hstack(codes).astype(np.int64)
