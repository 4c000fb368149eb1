"""Paths and totals as long frames."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.memory import free_memory
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.prediction import MODEL
from shmoe.forecast._paths import sums
from shmoe.forecast._paths.joint import Paths, check_paths
from shmoe.forecast._paths.request import By, Request, warn_of_unexamined
from shmoe.forecast.settings import Settings

MAX_ROWS, ROW_BYTES = 100_000_000, 64


def check_room(panel: Panel, h: int, n_paths: int, seed: int) -> None:
    check_paths(n_paths, seed, h)
    some = pd.Series(panel.ids[:: 1 + len(panel.ids) // 1000].repeat(16), dtype=panel.ids.dtype)
    id_bytes = some.memory_usage(index=False) // len(some)  # Arrow copies the text into each row
    one, most = len(panel.ids) * h, min(MAX_ROWS, free_memory() // (ROW_BYTES + 2 * id_bytes))
    if one * int(n_paths) > most:
        limit = "the limit is" if most == MAX_ROWS else "the free memory holds"
        raise InputError(
            f"n_paths={n_paths:,} makes a frame of {one * int(n_paths):,} rows, but {limit} "
            f"{most:,}. Ask for at most {most // one:,} paths, or use predict_totals, which keeps "
            "none"
        )


def paths_frame(paths: Paths, settings: Settings) -> pd.DataFrame:
    """By series, then path, then period."""
    panel, h, n = paths.panel, paths.h, paths.n_paths
    sales = np.empty((len(panel.ids), n, h), paths.forecast.typed(np.empty(0)).dtype)
    for rows, part in paths.shared_chunks():
        sales[rows] = part.transpose(0, 2, 1)
    position = np.add.outer(panel.stop.repeat(n), np.arange(h)).ravel()
    columns = {
        settings.id_col: pd.Series(panel.ids.repeat(n * h), dtype=panel.ids.dtype),
        settings.time_col: panel.grid_ahead(h)[position],
        "sample_id": np.tile(np.arange(n).repeat(h), len(panel.ids)),
        MODEL: sales.ravel(),
    }
    return pd.DataFrame(columns, copy=False)


def totals(
    paths: Paths,
    settings: Settings,
    request: Request,
    by: By,
    levels: Sequence[float],
    quantiles: Sequence[float],
) -> pd.DataFrame:
    """`totals_frame`, with a warning if the fit did not look at the groups `by`."""
    warn_of_unexamined(paths.panel, by, paths.dependence)
    return totals_frame(paths, settings, request, levels, quantiles)


def totals_frame(
    paths: Paths,
    settings: Settings,
    request: Request,
    levels: Sequence[float],
    quantiles: Sequence[float],
) -> pd.DataFrame:
    total, keys, stop = request
    wanted = {f"{MODEL}-median": 0.5}
    wanted |= {f"{MODEL}-lo-{p:g}": 0.5 - p / 200 for p in reversed(levels)}
    wanted |= {f"{MODEL}-hi-{p:g}": 0.5 + p / 200 for p in levels}
    wanted |= {f"{MODEL}-q-{q}": q for q in quantiles}
    if taken := [name for name in keys if name in (MODEL, settings.time_col, *wanted)]:
        raise InputError(f"by names {taken[0]!r}, as is a column of the result; rename it")
    is_drawn = len(keys) < len(total.groups) or total.periods is not None or total.cumulative
    if is_drawn and (tail := min(min(q, 1 - q) for q in wanted.values())) * paths.n_paths < 0.999:
        warnings.warn(sums.too_few(paths.n_paths, tail), stacklevel=4)

    values = sums.quantiles(paths, [total], list(wanted.values()))[0]
    steps = np.arange(paths.h)[None]
    if total.periods is not None:
        steps = np.full((len(keys), 1), -1)
        np.maximum.at(steps[:, 0], total.groups, total.periods - 1)
    columns = {
        settings.time_col: paths.panel.grid_ahead(paths.h)[(stop[:, None] + steps).ravel()],
        MODEL: total.add(paths.forecast.mean.numpy()).ravel(),
        **{name: values[..., i].ravel() for i, name in enumerate(wanted)},
    }
    keys = keys.iloc[np.arange(len(keys)).repeat(steps.shape[1])].reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)
