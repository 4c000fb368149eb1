"""A tuning is kept only as far as periods that it has not seen support it."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from shmoe.forecast._data.panel import Panel, since_launch
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed
from shmoe.forecast._model.dependence import quarter
from shmoe.forecast._model.simple import year_of
from shmoe.forecast._training.loop import VALIDATION_WINDOWS, in_batches, latest_windows
from shmoe.forecast._training.sampling import Sampler
from shmoe.forecast._training.starts import Start
from shmoe.nn.config import Batch
from shmoe.nn.model import SwitchHurdle

MOST_GAIN = 0.3  # in log-likelihood a period, that one window's gain counts for
SHARES = np.linspace(0, 1, 33)  # of the change in the weights, that may be kept
MOST_HARM, SLIGHT_HARM = 2, 0.5  # times the worst on held-out windows; and what is always allowed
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


class _Sample:
    """Windows that start in a panel's last `periods`."""

    def __init__(self, start: Start, panel: Panel, periods: int) -> None:
        network, schema, h = start.network, start.schema, start.schema.horizon
        windows = Windows(panel, schema)
        parts = latest_windows(panel, schema, periods, quarter(h), seed=0)
        self.batches = [windows.batch(*part).to(network.head.proj.weight.device) for part in parts]
        self.rows = np.concatenate([rows for rows, _ in parts])
        y, self._start = panel.y[self.rows], network
        mean = np.nansum(y, 1) / since_launch(y).sum(1).clip(1)
        self._scale = h * mean + np.fmax.reduce(y, 1, initial=1)

    @torch.no_grad()
    def _misses(self, network: SwitchHurdle) -> np.ndarray:
        errors = [(network.predict(b).mean - b.target) * b.target_mask for b in self.batches]
        return torch.cat(errors).sum(1).abs().cpu().numpy()

    @cached_property
    def _before(self) -> np.ndarray:
        return self._misses(self._start)

    def worst_harm(self, network: SwitchHurdle) -> float:
        """How much more it misses a window's total than the start does, as a share of the series'
        usual demand and one large sale. The very worst of thousands is chance."""
        return float(np.quantile((self._misses(network) - self._before) / self._scale, 0.99))


def _repeated(panel: Panel, year: int, periods: int) -> Panel:
    """With so many more periods, which go as they did a year before."""
    columns = np.r_[: panel.periods, panel.periods - year + np.arange(periods)]
    future, past = (
        {k: c._replace(values=c.values[:, columns.clip(0)]) for k, c in covariates.items()}
        for covariates in (panel.future, panel.past)
    )
    y = np.where(columns < 0, np.float32(np.nan), panel.y[:, columns.clip(0)])
    grid, stop = panel.grid_ahead(periods), panel.stop + periods
    return replace(panel, grid=grid, stop=stop, y=y, future=future, past=past)


def _keeping_seasons(
    start: Start, tuned: SwitchHurdle, panel: Panel, share: float, checked: _Sample
) -> float:
    """An off-season bears out a network that has forgotten the season. So the share is halved while
    it would do far more harm than it did on the `checked` windows, if last year came again."""
    year = year_of(panel.frequency)
    if not 0 < (periods := year // 2) < panel.periods:
        return share
    some = panel.of_rows(np.unique(checked.rows))
    coming = _Sample(start, _repeated(some, year, periods), periods)
    most = MOST_HARM * checked.worst_harm(blended(start.network, tuned, share))
    while share >= SHARES[1]:
        if coming.worst_harm(blended(start.network, tuned, share)) <= max(most, SLIGHT_HARM):
            return share
        share /= 2
    return 0.0


def validated_share(start: Start, tuned: SwitchHurdle, panel: Panel, held: int) -> float:
    """The share whose gain on the last `held` periods, less its standard error, is greatest. A gain
    is taken to be a parabola in the share, and the best one is then tried."""
    checked, h = _Sample(start, panel, held), start.schema.horizon
    series = np.unique(checked.rows, return_inverse=True)[1]
    before = _losses(start.network, checked.batches)

    def gains(share: float) -> np.ndarray:
        """Bounded, so that a few wild series do not decide for all."""
        change = before - _losses(blended(start.network, tuned, share), checked.batches)
        return np.asarray(np.tanh(change / (MOST_GAIN * h)))

    half, whole = gains(0.5), gains(1.0)
    margins = [_margin(4 * s * (1 - s) * half + s * (2 * s - 1) * whole, series) for s in SHARES]
    share = float(SHARES[np.argmax(margins)])
    if share not in (0, 0.5, 1) and _margin(gains(share), series) <= 0:
        share = 0.0
    if share and start.schema.since_set_6:
        share = _keeping_seasons(start, tuned, panel, share, checked)
    return _agreed(share, tuned.head.proj.weight.device)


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
