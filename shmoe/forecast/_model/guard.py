"""Lets a series' own past overrule the network, where it clearly shows better.

The network and a few simple forecasters forecast that past from earlier origins. If one of those
erred far less, the forecast moves towards it, and its spread towards that of the errors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from shmoe.forecast._data.frequency import Frequency
from shmoe.forecast._data.panel import until_last_sale
from shmoe.forecast._model import simple
from shmoe.forecast._model.counts import Counts
from shmoe_kernels.torch.negative_binomial import truncated_mean

LEAST_WINDOWS, LEAST_PERIODS = 4, 48  # of the latest past, that are forecast
LEAST_KNOWN = 4  # periods before an origin
MARGIN = 2.5  # on the logarithm of a ratio of errors, over the root of their number
STEEPNESS = 4  # a forecaster that errs r times less, after the margin, gets 1 - r^-4
FLOOR = 0.01  # of a series' dispersion: a smaller mean counts as this, so a surprise is bounded
MATERIAL = 1.5  # the least ratio of errors that is worth asking the network for its past
LEAST_SALES = 4  # whose errors tell a spread
TINY = 1e-6

# The network's means [windows, h] for some of the series, from so many periods earlier.
Earlier = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _backs(frequency: Frequency, h: int, periods: int) -> np.ndarray:
    """How far back the origins lie: the latest horizons, and the coming one in earlier years."""
    span, year = max(LEAST_PERIODS, simple.span_of(frequency)), simple.year_of(frequency)
    latest = h * np.arange(1, max(LEAST_WINDOWS, -(-span // h)) + 1)
    backs = np.union1d(latest, [year, 2 * year])
    return np.asarray(backs[(backs >= h) & (backs <= periods - LEAST_KNOWN)])


def _dispersion(y: np.ndarray) -> np.ndarray:
    """Variance over mean, from the changes between periods. It is about the size of a rare sale."""
    changes = np.nansum(np.square(np.diff(y), dtype=np.float64), 1)
    return np.asarray(np.maximum(changes / (2 * np.nansum(y, 1) + TINY), 1))


def _deviance(y: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Poisson's, which unlike a likelihood sees a rare sale's size. 0 where either is unknown."""
    y, mean = (values + FLOOR * dispersion[:, None, None] for values in (y, mean))
    return np.asarray(np.nan_to_num(2 * (y * np.log(y / mean) - y + mean)))


class _Trial(NamedTuple):
    """The simple forecasters on n series, from K earlier origins."""

    backs: np.ndarray  # [K]
    actual: np.ndarray  # [n, K, h], NaN where it does not count
    is_pause: np.ndarray  # [n, K, h]: since the last sale
    earlier: np.ndarray  # [forecasters, n, K, h]
    ahead: np.ndarray  # [forecasters, n, h]
    dispersion: np.ndarray  # [n]

    @classmethod
    def of(cls, y: np.ndarray, exposure: np.ndarray, frequency: Frequency) -> _Trial:
        periods, known = y.shape[1], ~np.isnan(y)
        backs = _backs(frequency, h := exposure.shape[1] - periods, periods)
        origins = periods - np.append(0, backs)
        past = simple.Past(np.nan_to_num(y), known * exposure[:, :periods], origins, h)
        means = past.forecasts(frequency) * exposure[:, past.targets]
        # From a short history the network is unsure by right, so such an origin proves nothing.
        seen = known.cumsum(1)[:, origins - 1]
        least = np.clip(seen[:, :1] // 3, LEAST_KNOWN, max(simple.year_of(frequency), LEAST_KNOWN))
        sells_again = until_last_sale(y)
        is_pause = (~sells_again & sells_again[:, :1])[:, past.targets[1:]]
        actual = np.where((seen[:, 1:] >= least)[..., None], y[:, past.targets[1:]], np.nan)
        return cls(backs, actual, is_pause, means[:, :, 1:], means[:, :, 0], _dispersion(y))

    def rows(self, rows: np.ndarray) -> _Trial:
        means = self.earlier[:, rows], self.ahead[:, rows]
        sales = self.actual[rows], self.is_pause[rows]
        return _Trial(self.backs, *sales, *means, self.dispersion[rows])

    def spread(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance over the mean that these forecasts' errors show, and the most it may be."""
        errors = np.square(self.actual - means)
        sales = ((self.actual > 0) & ~np.isnan(errors)).sum((-2, -1))
        found = (np.nansum(errors, (-2, -1)) + 1) / (np.nansum(means + 0 * errors, (-2, -1)) + TINY)
        most = found * np.exp(MARGIN / np.sqrt(sales.clip(1)))
        found, most = np.where(sales >= LEAST_SALES, [found, most], self.dispersion)
        return found, most

    def noise(self, most: np.ndarray) -> np.ndarray:
        """[forecasters, n]: the deviance of one chance error, from the `most` of their spread. The
        changes between periods overstate it where a forecaster explains them."""
        return np.asarray(most.clip(1, self.dispersion))

    def may_matter(self, mean: np.ndarray) -> np.ndarray:
        """[n]: whether the network's `mean` [n, h] would err much more than some forecaster did, if
        that were right. Or whether the series is steadier than the network can say."""
        own = _deviance(self.actual, self.earlier, self.dispersion).sum((2, 3))
        apart = _deviance(self.ahead[:, :, None], mean[:, None], self.dispersion).mean((2, 3))
        cells = (~np.isnan(self.actual + self.earlier)).sum((2, 3))
        most = self.spread(self.earlier)[1]
        is_apart = apart * cells > (MATERIAL - 1) * (own + self.noise(most))
        return np.asarray((is_apart | (most < 1)).any(0))

    def verdict(self, network: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each series' best forecaster, and its share against the `network`'s means [n, K, h]."""
        own = _deviance(self.actual, self.earlier, self.dispersion)
        theirs = _deviance(self.actual, network, self.dispersion) * ~np.isnan(self.earlier)
        # A pause does not show that it will not end, so it counts only against a forecaster.
        theirs = np.where(self.is_pause, np.minimum(theirs, own), theirs)
        both = own + theirs
        count = both.sum((2, 3)) ** 2 / (np.square(both).sum((2, 3)) + TINY)  # a few may be all
        due = np.nansum(np.maximum(self.actual, network) * ~self.is_pause, (1, 2)) / noise
        count = np.minimum(count, due)  # a zero says little where hardly a sale was due
        ratio = (theirs.sum((2, 3)) + noise) / (own.sum((2, 3)) + noise)
        sure = np.log(ratio) - MARGIN / np.sqrt(count + TINY)
        sure[np.isnan(self.ahead).any(2)] = -np.inf
        return sure.argmax(0), -np.expm1(-STEEPNESS * sure.max(0).clip(0))


def _towards(network: np.ndarray, other: np.ndarray, share: np.ndarray) -> np.ndarray:
    """By series."""
    share = share.reshape(-1, *[1] * (network.ndim - 1))
    return np.asarray(network + share * np.nan_to_num(other - network))


def _mu_of(size: torch.Tensor, alpha: torch.Tensor) -> torch.Tensor:
    """The mu at which a sale has that mean size. It lies below the size."""
    log_mu, step = size.log() - 16, 8.0
    for _ in range(30):
        log_mu += step * (size - truncated_mean(log_mu.exp(), alpha)).sign()
        step /= 2
    return log_mu.exp()


def _parameters(
    network: Counts, mean: np.ndarray, spread: np.ndarray, share: np.ndarray
) -> torch.Tensor:
    """Of counts with that mean, and so far towards a variance of `spread` [n] times it."""
    least = np.floor((1 - spread[:, None]).clip(0) * mean)
    rest = np.maximum(mean - least, TINY)
    alpha = np.maximum((spread[:, None] - 1) / rest, TINY)
    chance = -np.expm1(-np.log1p(alpha * rest) / alpha)
    chance = _towards(network.probs.numpy(), chance, share).clip(TINY**2, 1 - TINY)
    chance = np.minimum(chance, rest / (1 + TINY))
    # A sale's variance over its mean is about 1 + alpha mu, so that is what is blended.
    excess = _towards((network.rest.alpha * network.rest.mu).numpy(), alpha * rest, share)
    size, alpha = torch.tensor(rest / chance), torch.tensor(excess / np.maximum(rest / chance, 1))
    parameters = torch.tensor(chance).logit(), _mu_of(size, alpha), alpha, torch.tensor(least)
    return torch.stack(parameters).float()


def guarded(
    forecast: Counts, y: np.ndarray, exposure: np.ndarray, frequency: Frequency, earlier: Earlier
) -> Counts:
    """The network's `forecast` [n, h] after the sales y [n, L]. `exposure` [n, L + h] is the factor
    by which the covariates move each period's."""
    mean = forecast.mean.double().numpy()
    trial = _Trial.of(y, exposure, frequency)
    if not len(rows := np.flatnonzero(trial.may_matter(mean))):
        return forecast
    trial, mean = trial.rows(rows), mean[rows]
    series, origins = np.nonzero(~np.isnan(trial.actual).all(2))
    past = np.full(trial.actual.shape, np.nan)
    past[series, origins] = earlier(rows[series], trial.backs[origins])

    most = trial.spread(trial.earlier)[1]
    best, share = trial.verdict(past, trial.noise(most))
    chosen = best, np.arange(len(rows))
    # The network cannot say that sales vary less than a Poisson's, nor is it that exact.
    is_steady = (1 - most[chosen]) * trial.ahead[chosen].max(1) >= 1
    share = np.where(is_steady, 1, share)
    # A run of zeros does not show that a sale cannot come: it may be half a sale short.
    rarest = trial.dispersion / 2 / (~np.isnan(y[rows])).sum(1)
    lacking = (np.minimum(rarest, mean.mean(1)) - trial.ahead[chosen].mean(1)).clip(0)
    mean = _towards(mean, trial.ahead[chosen] + lacking[:, None], share)
    spread = trial.spread(_towards(past, trial.earlier[chosen], share))[0]
    spread = np.where(is_steady, most[chosen], spread.clip(1))

    moved, parameters = share > 0, torch.stack(forecast.parameters)
    some = rows[moved]
    parameters[:, some] = _parameters(forecast[some], mean[moved], spread[moved], share[moved])
    return Counts.unstacked(parameters)
