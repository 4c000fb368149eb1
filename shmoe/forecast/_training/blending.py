"""A tuning is kept only as far as periods that it has not seen support it."""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from torch import Tensor

from shmoe.forecast._data.panel import Panel
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed
from shmoe.forecast._model.dependence import quarter
from shmoe.forecast._training.loop import VALIDATION_WINDOWS, in_batches, latest_windows
from shmoe.forecast._training.sampling import Sampler
from shmoe.forecast._training.starts import Start
from shmoe.nn.config import Batch
from shmoe.nn.model import SwitchHurdle

MOST_GAIN = 0.3  # in log-likelihood a period, that one window's gain counts for
SHARES = np.linspace(0, 1, 33)  # of the change in the weights, that may be kept
RECENCY = 4  # of the windows that recentre a tuning, which has not seen the latest periods


@torch.no_grad()
def _losses(network: SwitchHurdle, batches: list[Batch]) -> np.ndarray:
    """Each window's."""
    parts: list[Tensor] = []
    for batch in batches:
        nll = -network.predict(batch).log_prob(batch.target)
        parts.append(torch.where(batch.target_mask, nll, 0).sum(1))
    return torch.cat(parts).cpu().double().numpy()


def blended(start: SwitchHurdle, tuned: SwitchHurdle, share: float) -> SwitchHurdle:
    result = copy.deepcopy(start)
    for weight, end in zip(result.parameters(), tuned.parameters(), strict=True):
        weight.data.lerp_(end.data, share)
    return result


def _margin(gains: np.ndarray, series: np.ndarray) -> float:
    """The windows' total gain less its standard error. One series' windows err together."""
    error = max(each.std() * math.sqrt(len(each)) for each in (gains, np.bincount(series, gains)))
    return float(np.nan_to_num(gains.sum() - error, nan=-np.inf))


def _agreed(value: float, device: torch.device) -> float:
    """Rank 0's, whatever the others' rounding."""
    agreed = torch.tensor(value, device=device)
    if distributed.place()[1] > 1:
        torch.distributed.broadcast(agreed, 0)
    return float(agreed)


def validated_share(start: Start, tuned: SwitchHurdle, panel: Panel, held: int) -> float:
    """The share whose gain on the last `held` periods, less its standard error, is greatest. A gain
    is taken to be a parabola in the share, and the best one is then tried."""
    if start.schema.since_set_6 and not (panel.y[:, -held:] > 0).any():
        return 0.0  # an off-season would bear out a network that never forecasts a sale
    windows, h = Windows(panel, start.schema), start.schema.horizon
    device = tuned.head.proj.weight.device
    parts = latest_windows(panel, start.schema, held, quarter(h), seed=0)
    batches = [windows.batch(*part).to(device) for part in parts]
    series = np.unique(np.concatenate([rows for rows, _ in parts]), return_inverse=True)[1]
    before = _losses(start.network, batches)

    def gains(share: float) -> np.ndarray:
        """Bounded, so that a few wild series do not decide for all."""
        change = before - _losses(blended(start.network, tuned, share), batches)
        return np.asarray(np.tanh(change / (MOST_GAIN * h)))

    half, whole = gains(0.5), gains(1.0)
    margins = [_margin(4 * s * (1 - s) * half + s * (2 * s - 1) * whole, series) for s in SHARES]
    share = float(SHARES[np.argmax(margins)])
    if share not in (0, 0.5, 1) and _margin(gains(share), series) <= 0:
        share = 0.0
    return _agreed(share, device)


@torch.no_grad()
def recentre(start: Start, network: SwitchHurdle, panel: Panel, share: float) -> None:
    """A brief tuning overshoots. This moves the odds of a sale towards those at which the recent
    history has as many sales as were expected, by the `share` of the tuning that was kept."""
    windows, device = Windows(panel, start.schema), network.head.proj.weight.device
    rows, origins = Sampler(panel, start.schema, RECENCY).draw_evenly(0, VALIDATION_WINDOWS)
    gap, information = 0.0, 1.0
    for batch in (windows.batch(*part).to(device) for part in in_batches(rows, origins)):
        chance = network.predict(batch).probs[batch.target_mask]
        gap += float((batch.target[batch.target_mask] > 0).sum() - chance.sum())
        information += float((chance * (1 - chance)).sum())
    network.head.proj.bias[0] += _agreed(share * gap / information, device)
