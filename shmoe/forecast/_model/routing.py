"""Which experts take which kinds of period."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from shmoe.errors import InputError
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._model.prediction import latest_batches
from shmoe.forecast.metrics import known_mean
from shmoe.nn.model import SwitchHurdle

REGIMES = ("Zero", "Low", "Normal", "Spike")


def regimes(y: np.ndarray, low: float, spike: float) -> np.ndarray:
    """Indices into REGIMES for sales [S, P], by z-score within each series; -1 where unknown."""
    centred = y - known_mean(y, axis=1)[:, None]
    spread = np.sqrt(known_mean(centred**2, axis=1))[:, None]
    z = centred / np.where(spread > 0, spread, 1)
    return np.select([np.isnan(y), y == 0, z < low, z > spike], [-1, 0, 1, 3], 2)


@torch.no_grad()
def analyse(
    model: SwitchHurdle, schema: Schema, panel: Panel, low: float = 0.0, spike: float = 2.0
) -> pd.DataFrame:
    """P(expert | regime) over each series' latest context.

    Rows are (layer, regime), with "All" for a layer's overall use. Columns are the experts' shares,
    then `tokens`. A sale is Low below a z-score of `low`, and a Spike above `spike`.
    """
    if not low <= spike:
        raise InputError(f"low is {low}, but must not exceed spike={spike}")
    layers, experts = model.config.num_layers, model.config.num_experts
    counts, first = np.zeros((layers, 1 + len(REGIMES), experts)), 0
    for batch in latest_batches(model, schema, panel):
        y = panel.y[first : first + len(batch.last), -schema.memory :]
        regime, first = regimes(y, low, spike)[:, -schema.single_periods :], first + len(y)
        for layer, routing in enumerate(model(batch).routings):
            expert = routing.expert[:, -regime.shape[1] :].cpu().numpy()
            np.add.at(counts[layer], (1 + regime[regime >= 0], expert[regime >= 0]), 1)
    counts[:, 0] = counts.sum(axis=1)

    index = pd.MultiIndex.from_product(
        [range(layers), ["All", *REGIMES]], names=["layer", "regime"]
    )
    table = pd.DataFrame(
        counts.reshape(-1, experts), index, [f"expert {e}" for e in range(experts)]
    )
    tokens = table.sum(axis=1)
    return table.div(tokens, axis=0).assign(tokens=tokens.astype(int))
