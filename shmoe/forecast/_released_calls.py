"""Functions that only programs written against earlier releases call. `shmoe._released` has the
paths that they go by."""

from __future__ import annotations

from collections.abc import Mapping

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._files import sales
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.sales import Sales
from shmoe.forecast.settings import Settings


def read_sales(
    path: str,
    options: ReadOptions,
    settings: Settings,
    files: Mapping[str, str],
    period: Frequency | None = None,
) -> Sales:
    """`sales.read`, without its questions about the values."""
    lenient = settings.replace(negative="clip", fractional="round")  # left to `to_panel`
    return sales.read(path, options, lenient, files, period).sales
