"""Formats by the names that saved tensors, checkpoints and exported programs hold."""

from __future__ import annotations

import re

from shmoe_kernels.formats.grouped import FP8, MXFP4, Int4
from shmoe_kernels.formats.matrices import FORMATS, Format

GROUPED = {format.kind: format for format in (MXFP4, Int4, FP8)}


def named(name: str) -> Format:
    """Such as "int8", or "dynamic int4 1x32" for int8 tokens and groups of 1 row by 32 columns."""
    if name not in FORMATS:
        match = re.fullmatch(r"(dynamic )?(\w+) (\d+)x(\d+)", name)
        if not match or match[2] not in GROUPED:
            raise ValueError(f"these weights are {name}, which this shmoe lacks; upgrade shmoe")
        FORMATS[name] = GROUPED[match[2]]((int(match[3]), int(match[4])), bool(match[1]))
    return FORMATS[name]
