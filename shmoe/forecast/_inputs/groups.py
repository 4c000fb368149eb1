"""Features as they are gathered, and arithmetic on histories with unknown values."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch

SMOOTHING = np.float32(0.1)  # added to mean sales before they are divided or logged
Places = dict[str, tuple[int, int]]  # where each named input starts and stops among the reals


def split_known(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with 0 for NaN, and where they were known."""
    unknown = np.isnan(values)
    np.copyto(values, 0, where=unknown)
    return values, ~unknown


def mean_where(filled: np.ndarray, known: np.ndarray, default: Any, axis: int = 1) -> np.ndarray:
    count = known.sum(axis, dtype=np.int16).astype(np.float32)
    return np.where(count > 0, filled.sum(axis) / np.maximum(count, 1), default)


def last_known(filled: np.ndarray, known: np.ndarray) -> np.ndarray:
    return filled[np.arange(len(filled)), -1 - known[:, ::-1].argmax(1)]


def log_ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.log((a + SMOOTHING) / (b + SMOOTHING))


class Group:
    """The real features and codes of the past, the future or the whole series. It ignores the
    inputs that its feature set `lacks`."""

    def __init__(self, *shape: int, lacks: Collection[str] = ()) -> None:
        self.shape, self.lacks = shape, lacks
        self.reals: list[np.ndarray] = []
        self.codes: list[np.ndarray] = []
        self.places: Places = {}

    def add(self, name: str, *reals: np.ndarray) -> None:
        if name not in self.lacks:
            self.places[name] = len(self.reals), len(self.reals) + len(reals)
            self.reals += reals

    def tensors(self) -> tuple[torch.Tensor, torch.Tensor]:
        reals = np.empty((len(self.reals), *self.shape), np.float32)
        codes = np.empty((len(self.codes), *self.shape), np.int64)
        for stacked, features in ((reals, self.reals), (codes, self.codes)):
            for i, feature in enumerate(features):
                stacked[i] = feature
        real, code = (torch.from_numpy(array).movedim(0, -1) for array in (reals, codes))
        return real.contiguous(), code


class Groups(NamedTuple):
    past: Group
    future: Group
    static: Group

    def places(self) -> dict[str, Places]:
        return {name: group.places for name, group in self._asdict().items()}
