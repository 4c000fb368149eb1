"""Batches of windows from many made-up businesses."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from shmoe.forecast._model.groups import Group, Groups, Places, last_known, split_known
from shmoe.forecast._model.pretrained import history
from shmoe.forecast._model.pretrained.inputs import Inputs, Told
from shmoe.forecast._model.pretrained.lift import Lift, exposure
from shmoe.forecast._model.pretrained.peers import Peers
from shmoe.forecast._pretraining import orders
from shmoe.forecast._pretraining.world import World
from shmoe.nn.config import Batch

STEPS = 16  # of a window. The first few follow the origin, and the others are drawn from the rest
FIRST_STEPS = 4
STALE = 0.12  # of the windows have peers from an earlier fit
# Of the businesses and of the series, where the prior's rare cases are stressed.
PLAIN, NEW = 0.4, 0.12


def _leads(w: World) -> np.ndarray:
    """A short horizon is followed by steps that have no target."""
    if w.horizon <= STEPS:
        return np.arange(1, STEPS + 1)
    later = w.rng.choice(np.arange(FIRST_STEPS, w.horizon), STEPS - FIRST_STEPS, replace=False)
    return 1 + np.r_[np.arange(FIRST_STEPS), np.sort(later)]


def windows(w: World, sales: orders.Sales, origin: int) -> tuple[Batch, dict[str, Places]]:
    """Each series' window from that period."""
    n, leads = w.series, _leads(w)
    fitted = origin if not w.happens(STALE) else int(w.rng.integers((origin + 1) // 2, origin + 1))
    then, now = (np.s_[:, max(0, end - history.REACH) : end] for end in (fitted, origin))
    ahead, lift, exposed = origin + leads.clip(max=w.horizon) - 1, None, np.ones((n, 1))
    if sales.lift is not None:
        lift, exposed = Lift(sales.lift[now], sales.lift[:, ahead]), exposure(sales.lift[then])
    peers = Peers.of(sales.recorded[then], np.full(n, fitted), w.times, exposed, sales.kin)
    y, known = split_known(sales.recorded[now].copy())
    groups = Groups(Group(n, history.TOKENS), Group(n, STEPS), Group(n))
    inputs = Inputs(w.frequency, w.times, peers, leads.clip(max=w.horizon))
    scale = inputs.add(y, known, np.full(n, origin), Told(lift, sales.kin), groups)
    target, is_known = split_known(sales.true[:, ahead])
    arrays = history.known_tokens(known.T[::-1]), last_known(y, known), scale
    mask, last, scales = (torch.from_numpy(array.copy()) for array in arrays)
    targets = torch.from_numpy(target), torch.from_numpy(is_known & (leads <= w.horizon))
    tensors = *groups.past.tensors(), mask, *groups.future.tensors(), *groups.static.tensors()
    return Batch(*tensors, last, scales, *targets), groups.places()


def _as_new(w: World, sales: orders.Sales) -> None:
    """Hides the history of some series that still sell."""
    sells = (sales.true[:, 3 * w.history // 4 : w.history] > 0).any(1)
    is_new = sells & (w.rng.random(w.series) < NEW * w.spread(0.2, 3))
    sales.recorded[is_new, : w.history] = np.nan


def pool(seed: Sequence[int], size: int, stressed: bool = False) -> tuple[Batch, dict[str, Places]]:
    """So many windows, in no order. If `stressed`, more are plain or have no history."""
    rng, parts, count = np.random.default_rng(seed), [], 0
    while count < size:
        world = World(rng, is_plain=stressed and rng.random() < PLAIN)
        sales = orders.draw(world)
        if stressed:
            _as_new(world, sales)
        for origin in (world.history, world.history - int(world.history / 2 * rng.random() ** 2)):
            batch, places = windows(world, sales, origin)
            parts.append(batch)
            count += world.series
    order = torch.from_numpy(rng.permutation(count)[:size])
    return Batch(*(torch.cat(tensors)[order] for tensors in zip(*parts, strict=True))), places
