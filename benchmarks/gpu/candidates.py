"""The tiles that are worth trying for a kernel, the likeliest first."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

from shmoe_kernels.triton import tiles
from shmoe_kernels.triton.launch import Target, next_power_of_2
from shmoe_kernels.triton.tiles import Tile
from shmoe_kernels.triton.tuned import Key

MOST_FOR_MANY, MOST_FOR_FEW = 28, 14  # candidates a kernel, which the nine minutes allow
BANDS = (1, 8, 32)
# For each of a tile's n columns: its sums, and the blocks of weights and of tokens that it loads.
LOADS = {"up": (2, 2, 1), "scores": (3, 3, 2), "fused": (2, 3, 0)}


def _fits(tile: Tile, key: Key, target: Target) -> Tile | None:
    """It, if its sums suit the registers and its stages fit in shared memory. Where two programs'
    would, it leaves them the registers."""
    sums, weights, tokens = LOADS.get(key.kernel, (1, 1, 1))
    is_lone = tile.m == 1
    held = tile.n * tile.k if is_lone else tile.m * tile.n * sums
    held += tile.m * tile.k * (key.kernel == "fused")
    a_thread = held // (32 * tile.warps)
    shared = 2 * tile.k * (tile.n * weights + tile.m * tokens) * tile.stages
    if not (32 if tile.m >= 64 else 2) <= a_thread <= 128 or shared > target.shared:
        return None
    is_paired = tile.warps == 8 and a_thread == 64 and 2 * (shared + 1024) <= target.shared
    return tile._replace(registers=128 if is_paired else None)


def _grid(present: Tile, key: Key) -> Iterator[Tile]:
    """Each size from half to twice the present one, within the problem's."""
    outputs, terms = (key.d, key.h) if key.kernel in ("down", "dx") else (key.h, key.d)
    least = 4 if present.m == 1 else 16  # a dot's

    def near(size: int, most: int) -> list[int]:
        return [s for s in (size // 2, size, 2 * size) if least <= s <= next_power_of_2(most)]

    ms = near(present.m, 256) if key.rows == tiles.MANY else [present.m]
    ns = near(present.n, max(key.d, key.h) if key.kernel == "weights" else outputs)
    ks = [present.k] if key.kernel == "fused" else near(present.k, terms)
    warps = (4, 8) if present.m >= 64 else (2, 4, 8)  # Hopper's dots take four
    for sizes in itertools.product(ms, ns, ks, warps, (2, 3, 4, 5, 6)):
        yield Tile(*sizes)


def _distance(tile: Tile, present: Tile) -> float:
    """In doublings and in stages. The block's shape matters most, so its changes count least."""
    m, n, k, warps = (math.log2(a / b) for a, b in zip(tile[:4], present[:4], strict=True))
    shape = (abs(m) + abs(n) + abs(m + n)) / 3
    return shape + abs(k) + abs(warps) + 0.9 * abs(tile.stages - present.stages)


def around(present: Tile, key: Key, target: Target) -> list[Tile]:
    fitting = {_fits(tile, key, target) for tile in _grid(present, key)} - {None, present}
    nearest = sorted(fitting, key=lambda tile: (_distance(tile, present), tile[:5]))
    if key.rows != tiles.MANY:
        return nearest[:MOST_FOR_FEW]
    has_bands = key.kernel not in ("fused", "scores")
    bands = [present._replace(band=band) for band in BANDS if has_bands and band != present.band]
    return nearest[: MOST_FOR_MANY - len(bands)] + bands
