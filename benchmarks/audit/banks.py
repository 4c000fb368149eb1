"""Finds shared-memory bank conflicts, by running a kernel's address arithmetic for one warp.

The PTX is read once from top to bottom. What comes from memory or from a parameter counts as 0,
which is enough: a tile's place in shared memory depends only on the thread and on loop counters.
"""

from __future__ import annotations

import re

import numpy as np

BANKS = LANES = 32
INSTRUCTION = re.compile(r"^[\s{]*(?:@!?%\w+\s+)?([a-z][\w.:]*)\s+([^;]*);", re.MULTILINE)
ADDRESS = re.compile(r"\[\s*(%?\w+)\s*(?:\+\s*(-?\w+))?\s*\]")
INTEGER = re.compile(r"-?(0x[0-9a-fA-F]+|\d+)")


def _bit_field(value: np.ndarray, first: np.ndarray, bits: np.ndarray, signed: bool) -> np.ndarray:
    field = (value >> first) & ((1 << bits) - 1)
    return field - ((field >> (bits - 1)) << bits) if signed else field


ARITHMETIC = {
    "mov": lambda a: a,
    "cvt": lambda a: a,
    "neg": np.negative,
    "not": np.invert,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "min": np.minimum,
    "max": np.maximum,
    "mad": lambda a, b, c: a * b + c,
    "selp": lambda a, b, chosen: np.where(chosen & 1, a, b),
}
COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


def _ways(addresses: np.ndarray, size: int) -> int:
    """The most distinct words that one bank serves at once. A warp's access of `size` bytes a
    thread is served in groups of threads that ask for 128 bytes between them."""
    words = addresses[:, None] // 4 + np.arange(max(1, size // 4))
    groups = words.reshape(-1, min(BANKS, words.size))
    return max(int(np.bincount(np.unique(group) % BANKS).max()) for group in groups)


def _access(parts: list[str], operands: list[str]) -> tuple[int, int] | None:
    """A shared-memory access's bytes a thread, and how many threads give an address."""
    if parts[0] in ("ldmatrix", "stmatrix"):
        return 16, 8 * next(int(part[1:]) for part in parts if re.fullmatch(r"x\d", part))
    if parts[:2] == ["cp", "async"] and parts[2] in ("ca", "cg"):
        return int(operands[2], 0), LANES
    if parts[0] in ("ld", "st") and any(part.startswith("shared") for part in parts):
        values = next((int(part[1:]) for part in parts if re.fullmatch(r"v\d", part)), 1)
        return values * int(parts[-1][1:]) // 8, LANES
    return None


def worst_conflict(ptx: str) -> int:
    """1 if no access to shared memory has a conflict, or else the worst one's ways."""
    zero, worst = np.zeros(LANES, np.int64), 1
    registers = {"%tid.x": np.arange(LANES), "%laneid": np.arange(LANES)}

    def value(text: str) -> np.ndarray:
        if INTEGER.fullmatch(text) and abs(number := int(text, 0)) < 2**63:
            return zero + number
        return registers.get(text, zero)

    for instruction, rest in INSTRUCTION.findall(re.sub(r"//.*", "", ptx)):
        parts, operands = instruction.split("."), [text.strip() for text in rest.split(",")]
        if access := _access(parts, operands):
            (base, offset), (size, threads) = ADDRESS.findall(rest)[0], access
            worst = max(worst, _ways((value(base) + value(offset))[:threads], size))
        elif "{" in rest or not re.fullmatch(r"[sub]\d+|pred", parts[-1]):
            continue
        elif parts[0] == "bfe":
            registers[operands[0]] = _bit_field(*map(value, operands[1:]), parts[-1][0] == "s")
        elif parts[0] == "setp" and parts[1] in COMPARISONS:
            registers[operands[0]] = zero + COMPARISONS[parts[1]](*map(value, operands[1:3]))
        elif parts[0] in ARITHMETIC:
            registers[operands[0]] = ARITHMETIC[parts[0]](*map(value, operands[1:]))
    return worst
