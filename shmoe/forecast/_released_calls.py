"""Functions that only programs written against earlier releases call. `shmoe._released` has the
paths that they go by."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._files import sales
from shmoe.forecast._files.options import ReadOptions
from shmoe.forecast._files.sales import Sales
from shmoe.forecast._model.frozen import network as frozen
from shmoe.forecast._model.frozen.cycles import Cycle
from shmoe.forecast._model.schema import Schema
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.model import Output, SwitchHurdle
from shmoe.nn.objectives import step_scales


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


# Feature set 2 puts these first among its inputs.
_FUTURE = {"offsets": (0, 3), "log scale": (3, 4), "shares": (4, 7)}
_STATIC = {"largest sale": (0, 1)}
ANCHORS = 7


def largest_sale(batch: Batch) -> Tensor:
    return frozen.largest_sale(batch.static_real, _STATIC)


def apply_anchors(schema: Schema, output: Output, batch: Batch) -> tuple[Output, Batch]:
    """The output and the batch as the head must see them, with a scale [B, T]. A Forecaster's own
    network has no need of it."""
    if not schema.anchored:
        return output, batch
    if isinstance(output, frozen.AnchoredOutput):
        return output, batch._replace(scale=step_scales(batch).expand(output.raw.shape[:2]))
    raw, scale = frozen.anchored(output.raw, batch.future_real, _FUTURE)
    return output._replace(raw=raw), batch._replace(scale=scale)


def start_at_anchors(schema: Schema, network: SwitchHurdle, cycles: list[Cycle]) -> None:
    if schema.anchored:
        echoed = bool(cycles) + sum(cycle.features for cycle in cycles)
        frozen.start_at_anchors(network, _FUTURE | {"echoes": (ANCHORS, ANCHORS + echoed)})
