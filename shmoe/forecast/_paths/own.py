"""Learns a series' own lasting error: its make-up from moments, and its strength by trial.

Moments alone would not do for the strength. They understate it for small counts, and a few
stock-outs overstate it. So totals are simulated, and their bands compared with the real totals.
Those also miss where single periods have the wrong shape, so moments of ranks set an upper bound.
"""

from __future__ import annotations

import numpy as np
import scipy

from shmoe.forecast import metrics
from shmoe.forecast._model.dependence import (
    Dependence,
    Own,
    Shared,
    log_size,
    persistence,
    quarter,
    ramp,
)
from shmoe.forecast._paths import joint
from shmoe.forecast._paths.hindcasts import Evidence

MOST_CELLS, CHUNK_CELLS = 400_000, 8192
# A total's rank among so many is uniform if all is well, and gives these bands exactly.
TRIAL_PATHS, BANDS = 19, (70, 80, 90)
TRIED = np.linspace(0, 0.9, 7) ** 2
ROOTS = np.linspace(0, 0.9, 91)  # of the strengths that are chosen from
HIT_VARIANCE = 0.08  # of one window's share of hits, over the bands and spans
DOUBT = 0.15  # how far the root of a strength may lie from the default's, or a size's from all's
SIZE_EDGES, LEAST_OF_A_SIZE = (0.2, 0.4, 0.6, 0.8, 0.95), 30
FINEST = 1e-4  # of the chances that a score tells apart
PRIOR_WINDOWS = 50  # the weight of the default make-up


def make_up(evidence: Evidence) -> Own:
    """Fits the covariance of standardised errors between any two steps."""
    forecast, h = evidence.forecast, evidence.actual.shape[1]
    variance = forecast.rest.variance.numpy()
    error = (evidence.actual - forecast.mean.numpy()) / np.sqrt(variance + 1e-6)
    error, known = np.nan_to_num(error).clip(-3, 3), (~np.isnan(error)).astype(np.float32)
    pairs = np.triu_indices(h, 1)
    products, counts = ((a.T @ a)[pairs].astype(np.float64) for a in (error, known))
    if h < 4 or not counts.any():
        return Dependence.own
    slope = ramp(h)[pairs[0]] * ramp(h)[pairs[1]]
    parts = np.stack([np.ones_like(slope), slope, persistence(h) ** (pairs[1] - pairs[0])], axis=1)
    weight = np.sqrt(counts)
    found = scipy.optimize.nnls(parts * weight[:, None], products / np.maximum(weight, 1))[0]
    found *= counts.mean() / evidence.overlap / Dependence.strengths[0]
    mixed = found + PRIOR_WINDOWS * np.array(Dependence.own)
    return Own(*(mixed / mixed.sum()).tolist())


def _misses(
    evidence: Evidence, rows: np.ndarray, own: Own, shared: Shared, rng: np.random.Generator
) -> np.ndarray:
    """[rows, TRIED]: the share of bands that hold the real totals, less the share that should."""
    forecast, actual = evidence.forecast[rows], evidence.actual[rows]
    (n, h), lever = actual.shape, joint.leverage(forecast)
    sizes = 2 * h + 1, h + 2, h
    common, lasting, noise = (rng.standard_normal((n, k, TRIAL_PATHS), np.float32) for k in sizes)
    parts = joint.shared_error(shared, common), joint.own_error(own, lasting), noise
    normals = np.empty((n, h, len(TRIED), TRIAL_PATHS), np.float32)
    for i, strength in enumerate(TRIED):
        scales = joint.weights(own, np.full(n, strength), sum(shared[1:]), lever)
        normals[:, :, i] = sum(scale * part for scale, part in zip(scales, parts, strict=True))
    counts = joint.to_counts(forecast, normals.reshape(n, h, -1)).reshape(normals.shape)
    counts[np.isnan(actual)] = 0

    misses = []
    for span in (quarter(h), h):
        real = np.nansum(actual[:, :span], axis=1)[:, None]
        interval = metrics.rank_interval(real, counts[:, :span].sum(1))
        misses += [metrics.pit_chances(*interval, band) - band / 100 for band in BANDS]
    return np.asarray(np.mean(misses, axis=0))


def _scores(evidence: Evidence, rows: np.ndarray) -> np.ndarray:
    """The mean of the normals that give each real count. NaN where that is unknown."""
    forecast, actual = evidence.forecast[rows], evidence.actual[rows]
    below, upto = np.array(forecast.cdfs(actual), np.float64).clip(0, 1)
    below = np.minimum(below, 1 - FINEST)
    upto = np.maximum(upto, below + FINEST).clip(max=1)
    densities = np.exp(-(scipy.special.ndtri([below, upto]) ** 2) / 2) / np.sqrt(2 * np.pi)
    return np.where(np.isnan(actual), np.nan, (densities[0] - densities[1]) / (upto - below))


def _most(scores: np.ndarray, own: Own, overlap: float) -> float:
    """The strength that the scores' covariance shows, plus its standard error. A count tells only
    so much of its normal, which the scores' mean square measures."""
    known, scores, h = ~np.isnan(scores), np.nan_to_num(scores), scores.shape[1]
    lags = np.abs(np.subtract.outer(range(h), range(h)))
    alike = (
        own.level + own.slope * np.outer(ramp(h), ramp(h)) + own.passing * persistence(h) ** lags
    )
    told = np.square(scores).sum() / known.sum()
    expected = told**2 * ((known @ (alike * (lags > 0))) * known).sum()
    products = scores.sum(1) ** 2 - np.square(scores).sum(1)
    found = products.sum() + products.std() * np.sqrt(len(products) * overlap)
    return float(max(0, found) / expected) if expected > 0 else 1.0


def strengths(
    evidence: Evidence, own: Own, shared: tuple[Shared, ...], seed: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Sizes, and the strength at each. Where the totals say little, the default stands."""
    rng, h = np.random.default_rng(seed), evidence.actual.shape[1]
    usable = np.flatnonzero(~np.isnan(evidence.actual).all(1))
    rows = rng.permutation(usable)[: MOST_CELLS // h]
    sizes = log_size(evidence.forecast[rows].mean.numpy().mean(1))
    rows, sizes = rows[np.argsort(sizes)], np.sort(sizes)
    overlap = 1 + (evidence.overlap - 1) * len(rows) / len(usable)

    together = Shared((), *np.reshape([s[1:] for s in shared], (-1, 3)).sum(0).tolist())
    chunks = np.array_split(rows, min(len(rows), 1 + len(rows) * h // CHUNK_CELLS))
    misses = np.vstack([_misses(evidence, chunk, own, together, rng) for chunk in chunks])

    edges = [0]
    for edge in (int(share * len(rows)) for share in SIZE_EDGES):
        if min(edge - edges[-1], len(rows) - edge) >= LEAST_OF_A_SIZE * overlap:
            edges.append(edge)
    costs = [
        np.interp(ROOTS, np.sqrt(TRIED), part.mean(0)) ** 2 * len(part) / overlap / HIT_VARIANCE
        for part in np.split(misses, edges[1:])
    ]

    def likeliest(cost: np.ndarray, prior: float, scores: np.ndarray) -> float:
        root = ROOTS[np.argmin(cost + ((ROOTS - prior) / DOUBT) ** 2)]
        return min(float(root), _most(scores, own, overlap) ** 0.5)

    scores = _scores(evidence, rows)
    pooled = likeliest(np.sum(costs, axis=0), Dependence.strengths[0] ** 0.5, scores)
    middles = tuple(float(np.exp(np.median(part))) for part in np.split(sizes, edges[1:]))
    parts = zip(costs, np.split(scores, edges[1:]), strict=True)
    return middles, tuple(likeliest(cost, pooled, part) ** 2 for cost, part in parts)
