"""Joint sample paths. A series' draws depend on the seed, its id and its groups' labels alone, so
neither the chunks nor the other series change them."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from shmoe.errors import InputError
from shmoe.forecast._data import cells, habits, labels
from shmoe.forecast._data.panel import Panel
from shmoe.forecast._model import distributed
from shmoe.forecast._model.counts import Counts
from shmoe.forecast._model.dependence import MOST_JOINT, Dependence, Own, Shared, persistence, ramp
from shmoe_kernels.checks import check_size

PATHS = 1000
CHUNK_DRAWS = 2**20
KEPT_DRAWS = 2**25  # of groups' errors, which the next chunk may need again
MAX_SERIES_DRAWS = 2**24
NODES = torch.arange(-3.75, 4, 0.5)


def check_paths(n_paths: int, seed: int, h: int) -> None:
    try:
        check_size("n_paths", n_paths)
        check_size("seed", seed, least=0)
    except ValueError as error:
        raise InputError(str(error)) from None
    if int(n_paths) * h > MAX_SERIES_DRAWS:
        limit = MAX_SERIES_DRAWS // h
        raise InputError(f"n_paths is {n_paths:,}, but the limit for {h} periods is {limit:,}")


def to_counts(forecast: Counts, normals: np.ndarray) -> np.ndarray:
    """[n, h, paths] to the same."""
    draws = torch.from_numpy(normals).permute(2, 0, 1)
    return forecast.of_normals(draws).permute(1, 2, 0).contiguous().numpy()


def leverage(forecast: Counts) -> np.ndarray:
    """mean / E[y z]: how far the normal z must move for the mean to move by 100%."""
    counts = forecast.of_normals(NODES[:, None, None]).numpy()
    weights = (-NODES.square() / 2).softmax(0).numpy()
    mean, slope = (
        sum(w * count for w, count in zip(weighting, counts, strict=True))
        for weighting in (weights, weights * NODES.numpy())
    )
    return np.asarray(mean / np.maximum(slope, 1e-3), np.float32)  # a sure count has no slope


def _passing(normals: np.ndarray) -> np.ndarray:
    """Turns [..., h, paths] into a stationary AR(1), in place."""
    h = normals.shape[-2]
    keep = persistence(h)
    normals[..., 1:, :] *= (1 - keep**2) ** 0.5
    for t in range(1, h):
        normals[..., t, :] += keep * normals[..., t - 1, :]
    return normals


def own_error(own: Own, normals: np.ndarray) -> np.ndarray:
    """[n, h, paths] from normals [n, h + 2, paths], which it overwrites."""
    level, slope, error = normals[:, :1], normals[:, 1:2], _passing(normals[:, 2:])
    error *= own.passing**0.5
    error += own.level**0.5 * level
    error += own.slope**0.5 * ramp(error.shape[1])[:, None] * slope
    return error


def shared_error(shared: Shared, normals: np.ndarray) -> np.ndarray:
    """[..., h, paths] from normals [..., 2 h + 1, paths], which it overwrites."""
    h = normals.shape[-2] // 2
    error = shared.passing**0.5 * _passing(normals[..., :h, :])
    error += shared.period**0.5 * normals[..., h:-1, :]
    error += shared.level**0.5 * normals[..., -1:, :]
    return np.asarray(error)


def weights(
    own: Own, strength: np.ndarray, shared_variance: np.ndarray | float, lever: np.ndarray
) -> list[np.ndarray]:
    """Of the shared error, the own error and the noise [n, h, 1], for a variance of 1."""
    own_variance = own.level + own.passing + own.slope * ramp(lever.shape[1]) ** 2
    joint = shared_variance * lever**2 + strength[:, None] * own_variance
    room = MOST_JOINT / np.maximum(joint, MOST_JOINT)
    parts = lever * np.sqrt(room), np.sqrt(strength[:, None] * room), np.sqrt(1 - joint * room)
    return [part[..., None].astype(np.float32) for part in parts]


class Linked(NamedTuple):
    """More errors that groups share, with any covariance between the groups."""

    codes: np.ndarray  # [S]
    root: np.ndarray  # [G, G]: times its transpose, the covariance of their relative errors
    make_up: Shared  # whose parts add up to 1


class Paths:
    """Futures of the panel's series, with `forecast`'s distribution [S, h] at each step."""

    def __init__(
        self,
        panel: Panel,
        forecast: Counts,
        dependence: Dependence,
        n_paths: int,
        seed: int = 0,
        linked: Linked | None = None,
    ) -> None:
        self.h = forecast.least.shape[1]
        check_paths(n_paths, seed, self.h)
        self.panel, self.forecast, self.dependence = panel, forecast, dependence
        self.n_paths, self.seed = int(n_paths), int(seed)
        table = labels.with_digests(labels.of(panel), dependence.columns)
        self._names = cells.distinct_looks([cells.label(name) for name in panel.ids])
        self._groups = []
        for shared in dependence.shared:
            if set(shared.columns) <= set(table):
                codes, firsts = labels.group(table, shared.columns)
                self._groups.append((shared, codes, labels.texts(table, shared.columns, firsts)))
        variance = sum(sum(shared[1:]) for shared, _, _ in self._groups)
        self._variance, self._linked = np.full((len(table), 1), variance, np.float32), linked
        if linked:
            self._variance[:, 0] += np.square(linked.root).sum(1)[linked.codes]

    def chunks(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few of the rows at a time, and their sales [n, h, paths]."""
        h, draws = self.h, self.h * self.n_paths

        # One block, as many small ones that outlive a chunk stop malloc from reusing its space.
        kept = np.empty((max(1, KEPT_DRAWS // max(draws, 2**10)), h, self.n_paths), np.float32)
        slots = OrderedDict[tuple[Shared, tuple[str, ...]], int]()

        def error_of(shared: Shared, label: tuple[str, ...]) -> np.ndarray:
            if (key := (shared, label)) not in slots:
                slots[key] = slots.popitem(last=False)[1] if len(slots) == len(kept) else len(slots)
                kept[slots[key]] = self._group_error(*key)
            slots.move_to_end(key)
            return np.asarray(kept[slots[key]])

        if linked := self._linked:
            count = len(linked.root)
            sources = [self._group_error(linked.make_up, (str(i),)) for i in range(count)]
            errors = np.tensordot(linked.root.astype(np.float32), np.stack(sources), 1)
        size = max(1, CHUNK_DRAWS // draws)
        for first in range(0, len(rows), size):
            chunk = rows[first : first + size]
            normals = np.empty((len(chunk), 2 * h + 2, self.n_paths), np.float32)
            shared = np.zeros((len(chunk), h, self.n_paths), np.float32)
            for i, row in enumerate(chunk):
                self._fill(normals[i], self._names[row])
                for kind, codes, names in self._groups:
                    shared[i] += error_of(kind, names[codes[row]])
            if linked:
                shared += errors[linked.codes[chunk]]
            yield chunk, self._sales(chunk, shared, normals)

    def shared_chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Those of all the series. Ranks that ask for the same ones share them."""
        shares = np.array_split(np.arange(len(self.panel.ids)), distributed.place()[1])
        for _, chunks in distributed.share(lambda r: list(self.chunks(r)), shares, self.inputs):
            yield from chunks

    def inputs(self) -> Iterator[object]:
        """All that the paths depend on."""
        yield from (self.dependence, self.n_paths, self.seed, list(self.panel.ids), self.panel.y)
        yield from (part.numpy() for part in self.forecast.parameters)
        yield from (part for group in self._groups for part in group)
        yield from self._linked or ()

    def _fill(self, normals: np.ndarray, name: object) -> None:
        key = hashlib.blake2b(ascii((self.seed, name)).encode(), digest_size=16).digest()
        generator = np.random.Generator(np.random.SFC64(int.from_bytes(key, "little")))
        generator.standard_normal(dtype=np.float32, out=normals)

    def _group_error(self, shared: Shared, label: tuple[str, ...]) -> np.ndarray:
        normals = np.empty((2 * self.h + 1, self.n_paths), np.float32)
        self._fill(normals, (shared.columns, label))
        return shared_error(shared, normals)

    def _unsettled(self, rows: np.ndarray, forecast: Counts, lever: np.ndarray) -> np.ndarray:
        """The share of the variance that one event settles for the whole horizon: what a young
        series' level is, or whether an idle one sells again at all."""
        if not self.dependence.spread:
            return np.zeros(len(rows))
        found = habits.of_sales(self.panel.y[rows], self.panel.frequency.recent)
        stays_idle = 1 - forecast.probs.numpy().max(1) / found.chance.clip(1e-9)
        idleness = MOST_JOINT * stays_idle.clip(0) ** 2 * (found.idle > 0)
        return np.asarray(
            np.maximum(self.dependence.newness(found.age, lever.mean(1)), idleness), np.float32
        )

    def _sales(self, rows: np.ndarray, shared: np.ndarray, normals: np.ndarray) -> np.ndarray:
        own, in_units = self.dependence.own, self.forecast[rows]
        forecast = in_units.with_unit(None)
        strength = self.dependence.strength(forecast.mean.numpy().mean(1))
        scales = weights(own, strength, self._variance[rows], lever := leverage(forecast))
        shared *= scales[0]
        shared += scales[1] * own_error(own, normals[:, self.h :])
        shared += scales[2] * normals[:, : self.h]
        share = self._unsettled(rows, forecast, lever)
        level = np.empty(self.n_paths, np.float32)
        for i in np.flatnonzero(share):
            self._fill(level, ("level", self._names[rows[i]]))
            shared[i] = (1 - share[i]) ** 0.5 * shared[i] + share[i] ** 0.5 * level
        return in_units.sales(to_counts(forecast, shared))
