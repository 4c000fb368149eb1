"""Runs a trained network over a panel, a chunk of series at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import torch

from shmoe.errors import InputError
from shmoe.forecast._data import cells, sold_out
from shmoe.forecast._data.panel import Column, Panel, since_launch
from shmoe.forecast._inputs.cutting import cut
from shmoe.forecast._inputs.feature_sets import Pretrained
from shmoe.forecast._inputs.pretrained.lift import exposure
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed, guard
from shmoe.forecast._model.counts import Counts
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.model import SwitchHurdle

MODEL = "SwitchHurdle"
MOST_LEVEL = 99.9999999  # per cent; further out, a quantile is lost to rounding


def _chunks(model: SwitchHurdle, schema: Schema, n: int) -> list[slice]:
    tokens = 2**14 if model.head.proj.weight.is_cpu else 2**18
    size = max(16, tokens // max(schema.context, schema.horizon))
    return [slice(first, min(first + size, n)) for first in range(0, n, size)]


def latest_batches(model: SwitchHurdle, schema: Schema, panel: Panel) -> Iterator[Batch]:
    """The window that follows each series' history, on the model's device."""
    windows = Windows(sold_out.counted_demand(panel, schema.unit).panel, schema)
    device = model.head.proj.weight.device
    for chunk in _chunks(model, schema, len(panel.y)):
        rows = np.arange(chunk.start, chunk.stop)
        yield windows.batch(rows, np.full(len(rows), panel.periods)).to(device)


def _past(windows: Windows, rows: np.ndarray, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sales before some windows, and the covariates' factor on those and on the horizon."""
    panel, schema, seen = windows.panel, windows.schema, np.zeros(len(rows), int)
    before = min(schema.reach, panel.periods)
    assert isinstance(windows.features, Pretrained)
    lift = windows.features.regressors.told(rows, origins, before, schema.horizon, seen).lift
    lifts = np.hstack(lift) if lift else np.zeros((len(rows), before + schema.horizon))
    y = cut(Column(panel.y), rows, origins, before, 0, seen)
    # Zeros before a launch say nothing of it, also to a window that the launch comes after.
    is_launched = since_launch(y) | ~(panel.y[rows] > 0).any(1, keepdims=True)
    return np.where(is_launched, y, np.nan), exposure(lifts)


def predict(model: SwitchHurdle, schema: Schema, panel: Panel) -> Counts:
    """The distributions [S, h] that follow each series' history, on the CPU."""
    counts, unit, _ = sold_out.counted_demand(panel, schema.unit)
    rows, origins = np.arange(len(panel.y)), np.full(len(panel.y), panel.periods)
    forecast = predict_windows(model, schema, counts, rows, origins).with_unit(unit)
    return forecast if panel.closed is None else forecast.closed(panel.closed)


def predict_windows(
    model: SwitchHurdle, schema: Schema, panel: Panel, rows: np.ndarray, origins: np.ndarray
) -> Counts:
    """The same for any windows of counts. Ranks that ask for the same ones share them."""
    windows, device = Windows(panel, schema), model.head.proj.weight.device
    network = windows.network(model)

    def unguarded(rows: np.ndarray, origins: np.ndarray) -> Counts:
        chunks = _chunks(model, schema, len(rows))
        batches = (windows.batch(rows[chunk], origins[chunk]).to(device) for chunk in chunks)
        parts = [torch.stack([f.logits, f.mu, f.alpha]) for f in map(network.predict, batches)]
        return Counts.unstacked(torch.cat(parts, 1).cpu())

    def run(chunk: slice) -> np.ndarray:
        own, ends = rows[chunk], origins[chunk]

        def earlier(some: np.ndarray, backs: np.ndarray) -> np.ndarray:
            asked = np.stack([own[some], ends[some] - backs])
            distinct, places = np.unique(asked, axis=1, return_inverse=True)
            return np.asarray(unguarded(*distinct).mean.numpy()[places.ravel()])

        forecast = unguarded(own, ends)
        if schema.since_set_6:
            forecast = guard.guarded(
                forecast, *_past(windows, own, ends), schema.frequency, earlier
            )
        return torch.stack(forecast.parameters).numpy()

    def inputs() -> Iterator[object]:
        yield from (schema, rows, origins, panel.grid[0], panel.stop, panel.y)
        yield from (tensor.cpu().double().numpy() for tensor in model.state_dict().values())
        for column in [*panel.future.values(), *panel.past.values(), *panel.static.values()]:
            yield from column

    params = np.empty((4, len(rows), schema.horizon), np.float32)
    for chunk, part in distributed.share(run, _chunks(model, schema, len(rows)), inputs):
        params[:, chunk] = part
    return Counts.unstacked(torch.from_numpy(params))


def check_levels(level: Sequence[float] | float | None) -> list[float]:
    levels = [] if level is None else [level] if isinstance(level, int | float) else list(level)
    for value in levels:
        if not isinstance(value, Real) or not 0 < value <= MOST_LEVEL:
            raise InputError(
                f"a level is {value!r}, but must be a percentage between 0 and 100, and at "
                f"most {MOST_LEVEL}"
            )
        if value < 1:
            text = (
                f"levels are per cent, so {value:g} is a {value:g}% band; is {100 * value:g} meant?"
            )
            warnings.warn(text, stacklevel=3)
    return sorted(set(levels))


def check_plan(panel: Panel, futr_df: pd.DataFrame | None, settings: Settings) -> None:
    """`predict`'s first argument is easily taken for the place of newer history."""
    names = [settings.time_col, settings.target_col]
    if not isinstance(futr_df, pd.DataFrame) or not set(names) <= set(futr_df.columns):
        return
    sold = futr_df[settings.time_col][futr_df[settings.target_col].notna()]
    if sold.empty:
        return
    place = panel.grid_ahead(settings.h).get_indexer(cells.time_stamps(sold)[1])
    is_horizon = bool((place >= panel.stop.min()).all())
    text = "futr_df holds sales, which are not used. To forecast from newer history, pass it as df="
    is_needed = bool(panel.future or settings.open_col)
    if not is_needed and not is_horizon:
        raise InputError(text)
    if not is_needed or (not is_horizon and ((place < 0) | (place >= panel.stop.max())).any()):
        warnings.warn(text, stacklevel=3)


def summarise(forecast: Counts, levels: list[float]) -> dict[str, np.ndarray]:
    """The output columns, each [S, h]."""
    columns = {
        MODEL: forecast.mean.numpy(),
        f"{MODEL}-median": forecast.quantile(0.5),
        f"{MODEL}-p-sale": forecast.probs.numpy(),
    }
    columns |= {f"{MODEL}-lo-{p:g}": forecast.quantile(0.5 - p / 200) for p in reversed(levels)}
    return columns | {f"{MODEL}-hi-{p:g}": forecast.quantile(0.5 + p / 200) for p in levels}
