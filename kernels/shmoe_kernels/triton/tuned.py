"""Tiles that `python -m benchmarks.gpu tune` measured on a card, in place of the hand-set ones.

A file is JSON. For each architecture it lists entries like this, for half-type gated experts:

    {"sm_90": [{"d": 2048, "h": 768, "rows": 128, "kernel": "up", "tile": {"m": 128, ...}}]}

`rows` is the class of tokens, and `kernel` a field of `Tiles`. The package's own file is read, and
then the one that $SHMOE_TILES names.
"""

from __future__ import annotations

import functools
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch

from shmoe_kernels.triton.launch import ALL_REGISTERS, Target, next_power_of_2
from shmoe_kernels.triton.tiles import FEW_ROWS, LONE, MANY, Experts, Tile, Tiles

SHIPPED = Path(__file__).with_name("tuned.json")
NEAR = 2  # the factor by which a width may differ from one that was tuned
WHOLE_WIDTH = 256  # up to it, a tile may hold all of d, and so serves no wider layer


class Key(NamedTuple):
    architecture: str
    d: int
    h: int
    rows: int
    kernel: str


Table = dict[Key, Tile]


def _entry(architecture: str, fields: dict[str, Any]) -> tuple[Key, Tile]:
    key = Key(architecture, *(fields[name] for name in Key._fields[1:]))
    tile = Tile(**fields["tile"])
    numbers = key.d, key.h, *tile._replace(registers=tile.registers or ALL_REGISTERS)
    if not all(type(number) is int and number > 0 for number in numbers):
        raise ValueError(f"{fields} has a size that is no whole number above 0")
    if any(size != next_power_of_2(size) for size in tile[:4]):
        raise ValueError(f"{fields} has an m, n, k or warps that is no power of 2")
    if key.kernel not in Tiles._fields or key.rows not in (LONE, *FEW_ROWS, MANY):
        raise ValueError(f"{fields} names an unknown kernel or class of tokens")
    if key.kernel == "fused" and tile.k < key.d:
        raise ValueError(f"{fields} has a k below d, all of which a fused tile must hold")
    return key, tile


def read(path: Path) -> Table:
    try:
        listed = json.loads(path.read_bytes())
        return dict(_entry(name, fields) for name, entries in listed.items() for fields in entries)
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"{path} is no file of tiles: {type(error).__name__}: {error}") from error


def as_text(table: Table) -> str:
    listed: dict[str, list[dict[str, Any]]] = {}
    for key, tile in sorted(table.items()):
        fields = {name: getattr(key, name) for name in Key._fields[1:]}
        listed.setdefault(key.architecture, []).append(fields | {"tile": tile._asdict()})
    return json.dumps(listed, indent=1) + "\n"


@functools.cache
def table() -> Table:
    own = os.environ.get("SHMOE_TILES")
    return read(SHIPPED) | (read(Path(own)) if own else {})


def _distance(key: Key, e: Experts) -> float:
    if min(key.d, e.d) <= WHOLE_WIDTH and next_power_of_2(key.d) != next_power_of_2(e.d):
        return float("inf")
    return max(key.d / e.d, e.d / key.d, key.h / e.h, e.h / key.h)


def applied(tiles: Tiles, target: Target, e: Experts, rows: int) -> Tiles:
    """`tiles`, with those of the nearest tuned widths, if such experts were tuned."""
    is_gated = e.activation.gated and e.has_plain_units
    if (
        e.dtype == torch.float32
        or e.is_quantized
        or e.is_adapted
        or any(e.transposed)
        or not (is_gated and e.aligned)
    ):
        return tiles
    own = [key for key in table() if (key.architecture, key.rows) == (target.architecture, rows)]
    near = [key for key in own if _distance(key, e) <= NEAR and getattr(tiles, key.kernel)]
    nearest_last = sorted(near, key=lambda key: -_distance(key, e))
    return tiles._replace(**{key.kernel: table()[key] for key in nearest_last}).fit(e)
