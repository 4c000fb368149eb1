"""The layers that a run checks, times and tunes."""

from __future__ import annotations

from typing import NamedTuple

import torch

from benchmarks.cases import MIXTRAL, PAPER, QWEN3, Shape


class Model(NamedTuple):
    name: str
    shape: Shape
    gate: str
    small: Shape  # a rehearsal's, which takes the same kernels
    dtype: torch.dtype = torch.bfloat16  # in which it is timed

    def sized(self, rehearse: bool) -> Shape:
        return self.small if rehearse else self.shape


MODELS = [
    Model("Qwen3", QWEN3, "switch", Shape(130, 272, 144, 4, 2)),
    Model("Mixtral", MIXTRAL, "switch", Shape(70, 272, 48, 2, 2)),
    Model("paper", PAPER, "ste", Shape(130, 128, 64, 2)),
]


def token_counts(shape: Shape) -> list[int]:
    """The shape's own, one token, and one count in each other class of tokens. Those are odd, so
    that they fill no tile."""
    slots_an_expert = (rows - 3 for rows in (16, 32, 64))
    between = (each * shape.experts // shape.k | 1 for each in slots_an_expert)
    return [shape.n, 1, *(tokens for tokens in between if 1 < tokens < shape.n)]
