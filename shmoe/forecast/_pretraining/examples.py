"""Batches of windows from many made-up businesses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shmoe.forecast._inputs.groups import Group, Groups, Places, last_known, split_known
from shmoe.forecast._inputs.pretrained import history
from shmoe.forecast._inputs.pretrained.inputs import Inputs, Told
from shmoe.forecast._inputs.pretrained.lift import Lift, exposure
from shmoe.forecast._inputs.pretrained.lookups import same_weeks
from shmoe.forecast._inputs.pretrained.peers import Peers
from shmoe.forecast._pretraining import orders
from shmoe.forecast._pretraining.world import STRESSED, World
from shmoe.nn.config import Batch

STEPS = 16  # of a window. The first few follow the origin, and the others are drawn from the rest
FIRST_STEPS = 4
STALE = 0.12  # of the windows have peers from an earlier fit
NEW = 0.06  # of the series that still sell have their history hidden
MOST_SERIES = 40  # of a business at one origin, or a few large ones would fill a batch
# What each stressed case adds to a business's weight of 1.
PEAKS, PLAIN, SHORT, STILL, LUMPY = 7, 8, 3, 4, 2


class Examples(NamedTuple):
    """A target is the size that a step's sale has if there is one."""

    batch: Batch
    chance: Tensor  # [B, T], that there is

    def take(self, rows: Tensor | slice) -> Examples:
        return Examples(Batch(*(tensor[rows] for tensor in self.batch)), self.chance[rows])

    def to(self, device: torch.device) -> Examples:
        return Examples(self.batch.to(device), self.chance.to(device))


def joined(parts: Sequence[Examples]) -> Examples:
    batches, chances = zip(*parts, strict=True)
    return Examples(Batch(*map(torch.cat, zip(*batches, strict=True))), torch.cat(chances))


def _leads(w: World) -> np.ndarray:
    """A short horizon is followed by steps that have no target."""
    if w.horizon <= STEPS:
        return np.arange(1, STEPS + 1)
    later = w.rng.choice(np.arange(FIRST_STEPS, w.horizon), STEPS - FIRST_STEPS, replace=False)
    return 1 + np.r_[np.arange(FIRST_STEPS), np.sort(later)]


def windows(
    w: World, sales: orders.Sales, origin: int, rows: np.ndarray
) -> tuple[Examples, dict[str, Places]]:
    """These series' windows from that period."""
    n, leads = len(rows), _leads(w)
    fitted = origin if not w.happens(STALE) else int(w.rng.integers((origin + 1) // 2, origin + 1))
    then, now = (slice(max(0, end - history.REACH), end) for end in (fitted, origin))
    ahead = np.ix_(rows, origin + leads.clip(max=w.horizon) - 1)
    lift, exposed = None, np.ones((w.series, 1))
    if sales.lift is not None:
        lift = Lift(sales.lift[rows, now], sales.lift[ahead])
        exposed = exposure(sales.lift[:, then])
    stops = np.full(w.series, fitted)
    peers = Peers.of(sales.recorded[:, then], stops, w.times, exposed, sales.kin)
    y, known = split_known(sales.recorded[rows, now])
    groups = Groups(Group(n, history.TOKENS), Group(n, STEPS), Group(n))
    weeks = same_weeks(w.frequency, w.times)
    inputs = Inputs(w.frequency, w.times, peers, leads.clip(max=w.horizon), weeks)
    scale = inputs.add(y, known, np.full(n, origin), Told(lift, sales.kin[rows]), groups)
    target, is_known = split_known(sales.size[ahead])
    arrays = history.known_tokens(known.T[::-1]), last_known(y, known), scale
    mask, last, scales = (torch.from_numpy(array.copy()) for array in arrays)
    targets = torch.from_numpy(target), torch.from_numpy(is_known & (leads <= w.horizon))
    tensors = *groups.past.tensors(), mask, *groups.future.tensors(), *groups.static.tensors()
    batch = Batch(*tensors, last, scales, *targets)
    return Examples(batch, torch.from_numpy(sales.chance[ahead])), groups.places()


def _as_new(w: World, sales: orders.Sales) -> None:
    sells = (sales.recorded[:, 3 * w.history // 4 : w.history] > 0).any(1)
    is_new = sells & (w.rng.random(w.series) < NEW * w.spread(0.2, 3))
    sales.recorded[is_new, : w.history] = np.nan


def _stressed_world(rng: np.random.Generator) -> World:
    while True:
        w = World(rng, mix=STRESSED)
        is_plain = w.is_plain and w.is_still and w.days >= 7  # few periods must tell which changed
        is_short = not w.has_a_year and w.history < 60 and w.days < 14
        weight = 1 + PEAKS * w.shows_peaks + PLAIN * is_plain + SHORT * is_short
        weight += STILL * (w.is_still and w.days > 14) + LUMPY * w.is_lumpy
        if rng.uniform(0, 1 + PEAKS + PLAIN) < weight:
            return w


def pool(
    seed: Sequence[int], size: int, stressed: bool = False
) -> tuple[Examples, dict[str, Places]]:
    """So many windows, in no order."""
    rng, parts, count = np.random.default_rng(seed), [], 0
    while count < size:
        world = _stressed_world(rng) if stressed else World(rng)
        sales = orders.draw(world)
        _as_new(world, sales)
        for origin in (world.history, world.history - int(world.history / 2 * rng.random() ** 2)):
            rows = rng.permutation(world.series)[:MOST_SERIES]
            part, places = windows(world, sales, origin, rows)
            parts.append(part)
            count += len(rows)
    return joined(parts).take(torch.from_numpy(rng.permutation(count)[:size])), places
