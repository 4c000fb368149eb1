"""Reads a kernel's main loops from Triton's GPU dialect, after its pipeliner has run."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

DOT = re.compile(r"\b(tt\.dot|ttng\.warp_group_dot|ttng\.tc_gen5_mma) ")
COPY = re.compile(r"ttg\.async_copy_global_to_local .*? : tensor<((?:\d+x)+)")
LOAD = re.compile(r"(%[\w.]+) = tt\.load .*? : tensor<((?:\d+x)+)")


def _is_block(shape: str) -> bool:
    """Of an operand, and not of indices or scales."""
    sizes = [int(size) for size in shape.split("x")[:-1]]
    return math.prod(sizes) > max(sizes)


def _copies(text: str) -> int:
    return sum(map(_is_block, COPY.findall(text)))


def _main_loops(ttgir: str) -> Iterator[tuple[str, str]]:
    """Each innermost loop with a dot or a copy: what leads up to it, and its body."""
    for loop in re.finditer(r"^( *)(?=.*\bscf\.for ).*\n(?=((?:\1 .*\n)*))", ttgir, re.M):
        body = loop[2]
        if "scf.for " not in body and (DOT.search(body) or _copies(body)):
            yield ttgir[: loop.start()].rpartition("scf.for ")[2], body


def _depths(before: str, body: str) -> Iterator[int]:
    if copies := _copies(body):
        yield _copies(before) // copies
    within, _, carried = body.rpartition("scf.yield")
    for name, shape in LOAD.findall(body):
        uses = re.compile(rf"{re.escape(name)}\b(?![.#])")
        if _is_block(shape):  # it is ahead if only a later step takes it
            yield int(len(uses.findall(within)) == 1 and bool(uses.search(carried)))


def steps_ahead(ttgir: str) -> int | None:
    """By how many steps the latest load of an operand leads its use, if there is a main loop."""
    return min((depth for loop in _main_loops(ttgir) for depth in _depths(*loop)), default=None)


def waits_for_each_dot(ttgir: str) -> bool:
    """Whether a main loop leaves none of Hopper's dots running into its next step."""
    pattern = r"warp_group_dot_wait .*pendings = 0"
    return any(re.search(pattern, body) for _, body in _main_loops(ttgir))
