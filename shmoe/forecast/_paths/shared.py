"""Learns the errors that groups of series share, from products of their residuals.

For two series, E[e e'] is the product of their means times the relative variances of all the groups
that hold both. Sums over each grouping's pairs give as many equations as there are groupings.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
import scipy

from shmoe.forecast._data import labels
from shmoe.forecast._data.labels import adder
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model.dependence import Shared, persistence, quarter
from shmoe.forecast._paths.hindcasts import Evidence
from shmoe.forecast._reading import words

MOST_COLUMNS, MOST_GROUPINGS = 8, 16
LEAST_CROSSED = 8  # series in the mean group of two columns
# Standard deviations, past which a group's period was no ordinary one. A limit near 3 would also
# cut the tails of ordinary noise, which hides shared errors of a few per cent.
WILD = 4.5


def as_groups(panel: Panel) -> pd.DataFrame:
    """The static columns whose groups may share errors. A number, such as the stock or a lead time,
    is an amount unless its header says otherwise. Those that are no covariates come as digests."""
    table, labelling = labels.of(panel), words.LABEL | words.GROUP | words.PARTY
    amounts = [name for name in table.select_dtypes("number") if not words.has(name, labelling)]
    others = [name for name in table if name not in amounts and not name.startswith(labels.DIGEST)]
    names = [*panel.static, *(labels.DIGEST + c for c in others if c not in panel.static)]
    return labels.with_digests(table, names)[names]


def useful_columns(table: pd.DataFrame) -> list[str]:
    """The coarsest of those that put series into groups."""
    counts = table.nunique(dropna=False)
    names = counts.index[(counts > 1) & (counts <= len(table) / 2)]
    names = [name for name in names if isinstance(name, str)]
    return sorted(names, key=lambda name: (counts[name], name))[:MOST_COLUMNS]


def _groupings(
    table: pd.DataFrame, stop: np.ndarray, series: np.ndarray
) -> dict[tuple[str, ...], np.ndarray]:
    """Each grouping's codes. Series that end apart share no dates, and so no group."""
    names, found = useful_columns(table), dict[tuple[str, ...], np.ndarray]()
    for columns in [(), *((name,) for name in names), *itertools.combinations(names, 2)]:
        codes, firsts = labels.group(table, columns)
        if len(columns) < 2 or len(firsts) * LEAST_CROSSED <= len(table):
            codes = _crossed(codes[series], stop[series])
            is_new = not any(np.array_equal(codes, other) for other in found.values())
            if is_new and codes.max() + 1 < len(series) and len(found) < MOST_GROUPINGS:
                found[columns] = codes
    return found


def _crossed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(pd.factorize(a * (b.max() - b.min() + 1) + b)[0])


def _is_wild(codes: np.ndarray, error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A closed shop or a feast day would otherwise widen the band of every other period."""
    errors, variances = (adder(codes) @ values for values in (error, variance))
    away = errors / np.sqrt(variances + 1e-9)
    away = np.abs(away - np.median(away, axis=1, keepdims=True))
    spread = np.maximum(1.4826 * np.median(away, axis=1, keepdims=True), 1)
    is_large = np.bincount(codes)[:, None] >= LEAST_CROSSED
    return np.asarray(((away > WILD * spread) & is_large)[codes])


def _pair_sum(codes: np.ndarray, values: np.ndarray, squares: float) -> float:
    return float(np.square(adder(codes) @ values).sum()) - squares


def _variances(groupings: list[np.ndarray], error: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each grouping's relative variance, by least squares over pairs, and not below 0."""
    squares = [float(np.square(values).sum()) for values in (error, mean)]
    found = np.array([_pair_sum(codes, error, squares[0]) for codes in groupings])
    expected = np.empty((len(groupings),) * 2)
    for i, j in itertools.combinations_with_replacement(range(len(groupings)), 2):
        both = _crossed(groupings[i], groupings[j])
        expected[i, j] = expected[j, i] = _pair_sum(both, mean, squares[1])
    scale = np.sqrt(np.maximum(expected.diagonal(), 1e-9))
    values, vectors = np.linalg.eigh(expected / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-6))
    wanted = vectors.T @ (found / scale) / roots
    solution = scipy.optimize.nnls(roots[:, None] * vectors.T, wanted)[0]
    return np.asarray(solution / scale)


def _over_spans(spans: list[int], h: int, variances: np.ndarray) -> np.ndarray:
    """The level, passing and one-period variances that give these over each span."""
    lags = [np.abs(np.subtract.outer(range(span), range(span))) for span in spans]
    parts = np.array([[1, np.mean(persistence(h) ** lag), 1 / len(lag)] for lag in lags])
    scale = variances + 0.1 * variances.max()  # each matters relative to its own size
    return np.asarray(scipy.optimize.nnls(parts / scale[:, None], variances / scale)[0])


def learn(evidence: Evidence, table: pd.DataFrame, stop: np.ndarray) -> tuple[Shared, ...] | None:
    """None if no two series were seen together."""
    groupings, h = _groupings(table, stop, evidence.series), evidence.actual.shape[1]
    if not groupings:
        return None

    def by_series(values: np.ndarray) -> np.ndarray:
        values = np.where(np.isnan(evidence.actual), 0, values).astype(np.float64)
        return np.hstack(list(values.reshape(-1, len(evidence.series), h)))

    mean, variance = (
        by_series(t.numpy()) for t in (evidence.forecast.mean, evidence.forecast.rest.variance)
    )
    error = by_series(evidence.actual) - mean
    for codes in groupings.values():
        wild = _is_wild(codes, error, variance)
        error[wild] = mean[wild] = variance[wild] = 0

    spans, found = [1, quarter(h), h], []
    for span in spans:
        starts = np.flatnonzero(np.arange(mean.shape[1]) % h % span == 0)
        sums = (np.add.reduceat(values, starts, axis=1) for values in (error, mean))
        found.append(_variances(list(groupings.values()), *sums))
    return tuple(
        Shared(columns, *_over_spans(spans, h, variances).tolist())
        for columns, variances in zip(groupings, np.transpose(found), strict=True)
        if variances.max() > 0
    )
