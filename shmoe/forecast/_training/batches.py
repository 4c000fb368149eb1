"""Each step's batch. It depends on the seed and the step alone, so a run can resume anywhere."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch

from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._training.sampling import HeldOut, Sampler
from shmoe.forecast.settings import Settings
from shmoe.nn.config import Batch

# NumPy's overhead is most of the cost of fewer windows, and it holds the GIL.
WINDOWS_AT_ONCE, MOST_THREADS = 512, 4
TUNING_AT_ONCE = 2048  # as its windows share the work of each origin
Step = tuple[Batch, np.random.Generator]  # the generator has what the step goes on to draw


class _Generators:
    """Stands in for one generator, and takes each step's rows from that step's own."""

    def __init__(self, each: list[np.random.Generator]) -> None:
        self.each = each

    def random(self, shape: int | tuple[int, ...]) -> np.ndarray:
        rows, *rest = np.atleast_1d(shape)
        return np.concatenate([rng.random((rows // len(self.each), *rest)) for rng in self.each])


class Batches:
    """It cuts several steps' windows at once, on as many threads as torch would leave idle."""

    def __init__(
        self, windows: Windows, settings: Settings, steps: int, held: HeldOut | None = None
    ) -> None:
        self._windows, self._settings, self._steps, self._held = windows, settings, steps, held
        self._sampler = Sampler(windows.panel, windows.schema, settings.recency)
        self._ready: dict[int, Step] = {}
        self._is_tuning = windows.schema.peers is not None
        is_many = self._is_tuning and settings.h <= 2 * windows.schema.context  # for the memory
        self._at_once = TUNING_AT_ONCE if is_many else WINDOWS_AT_ONCE

    def take(self, step: int) -> Step:
        if step not in self._ready:
            each = max(1, self._at_once // self._settings.batch_size)
            threads = min(torch.get_num_threads(), MOST_THREADS)
            ahead = range(step, max(step + 1, min(step + threads * each, self._steps)))
            first, *others = (ahead[i : i + each] for i in range(0, len(ahead), each))
            with ThreadPoolExecutor(threads) as pool:
                parts = pool.map(self._cut, others)
                self._ready = self._cut(first)
                for part in parts:
                    self._ready |= part
        return self._ready.pop(step)

    def _cut(self, steps: range) -> dict[int, Step]:
        settings, size = self._settings, self._settings.batch_size
        # A few windows can sway a brief tuning, and a planner's orders should not hang on a seed.
        seed = 0 if self._windows.schema.since_set_6 else settings.seed
        generators = [np.random.default_rng([seed, step]) for step in steps]
        if self._is_tuning:  # which is too short for chance to even out
            rows, origins = self._sampler.draw_evenly(steps[0] * size, len(steps) * size)
        else:
            rows, origins = np.hstack([self._sampler.draw(rng, size) for rng in generators])
        rng: Any = _Generators(generators)
        whole = self._windows.batch(rows, origins, rng, settings.unknown_rate)
        if self._held:
            whole.target_mask.logical_and_(torch.from_numpy(~self._held.mask(rows, origins)))
        batches = map(Batch._make, zip(*(tensor.split(size) for tensor in whole), strict=True))
        return dict(zip(steps, zip(batches, generators, strict=True), strict=True))
