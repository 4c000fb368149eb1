"""Runs a trained network over a panel, a chunk of series at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np
import pandas as pd
import torch

from shmoe.errors import InputError
from shmoe.forecast._data import cells
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch
from shmoe.nn.distribution import HurdleNegativeBinomial
from shmoe.nn.model import SwitchHurdle

MODEL = "SwitchHurdle"
MOST_LEVEL = 99.9999999  # per cent; further out, a quantile is lost to rounding


def _chunks(model: SwitchHurdle, schema: Schema, n: int) -> list[slice]:
    tokens = 2**14 if model.head.proj.weight.is_cpu else 2**18
    size = max(16, tokens // max(schema.context, schema.horizon))
    return [slice(first, min(first + size, n)) for first in range(0, n, size)]


def latest_batches(model: SwitchHurdle, schema: Schema, panel: Panel) -> Iterator[Batch]:
    """The window that follows each series' history, on the model's device."""
    windows, device = Windows(panel, schema), model.head.proj.weight.device
    for chunk in _chunks(model, schema, len(panel.y)):
        rows = np.arange(chunk.start, chunk.stop)
        yield windows.batch(rows, np.full(len(rows), panel.periods)).to(device)


def predict(model: SwitchHurdle, schema: Schema, panel: Panel) -> HurdleNegativeBinomial:
    """The distributions [S, h] that follow each series' history, on the CPU."""
    rows = np.arange(len(panel.y))
    forecast = predict_windows(model, schema, panel, rows, np.full(len(rows), panel.periods))
    if panel.closed is None:
        return forecast
    logits = forecast.logits.masked_fill(torch.from_numpy(panel.closed), -np.inf)
    return HurdleNegativeBinomial(logits, forecast.mu, forecast.alpha, validate_args=False)


def predict_windows(
    model: SwitchHurdle, schema: Schema, panel: Panel, rows: np.ndarray, origins: np.ndarray
) -> HurdleNegativeBinomial:
    """The same for any windows. Ranks that ask for the same ones share them."""
    windows, device = Windows(panel, schema), model.head.proj.weight.device
    network = windows.network(model)

    def run(chunk: slice) -> np.ndarray:
        part = network.predict(windows.batch(rows[chunk], origins[chunk]).to(device))
        return torch.stack([part.logits, part.mu, part.alpha]).cpu().numpy()

    def inputs() -> Iterator[object]:
        yield from (schema, rows, origins, panel.grid[0], panel.stop, panel.y)
        yield from (tensor.cpu().double().numpy() for tensor in model.state_dict().values())
        for column in [*panel.future.values(), *panel.past.values(), *panel.static.values()]:
            yield from column

    params = np.empty((3, len(rows), schema.horizon), np.float32)
    for chunk, part in distributed.share(run, _chunks(model, schema, len(rows)), inputs):
        params[:, chunk] = part
    logits, mu, alpha = torch.from_numpy(params)
    return HurdleNegativeBinomial(logits, mu, alpha, validate_args=False)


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


def quantile(forecast: HurdleNegativeBinomial, q: float) -> np.ndarray:
    params = (t.cpu().double().split(2**14) for t in (forecast.logits, forecast.mu, forecast.alpha))
    parts = (HurdleNegativeBinomial(*part).icdf(q) for part in zip(*params, strict=True))
    return torch.cat([part.long() for part in parts]).numpy()


def summarise(forecast: HurdleNegativeBinomial, levels: list[float]) -> dict[str, np.ndarray]:
    """The output columns, each [S, h]."""
    columns = {
        MODEL: forecast.mean.numpy(),
        f"{MODEL}-median": quantile(forecast, 0.5),
        f"{MODEL}-p-sale": forecast.probs.numpy(),
    }
    columns |= {f"{MODEL}-lo-{p:g}": quantile(forecast, 0.5 - p / 200) for p in reversed(levels)}
    return columns | {f"{MODEL}-hi-{p:g}": quantile(forecast, 0.5 + p / 200) for p in levels}
