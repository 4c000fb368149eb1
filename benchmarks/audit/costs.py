"""What launches cost on paper."""

from __future__ import annotations

from collections import OrderedDict
from typing import NamedTuple

from shmoe_kernels.triton.launch import Buffer, Launch, cdiv
from shmoe_kernels.triton.slots import in_bands

KIB, MIB = 2**10, 2**20


class Card(NamedTuple):
    """NVIDIA's data-sheet peaks, without sparsity."""

    flops: dict[str, float]  # by `tiles.precision`; on these cards, "exact" is the half types
    bandwidth: float  # bytes a second


CARDS = {
    "A100": Card({"scalar": 19.5e12, "tf32": 156e12, "exact": 312e12}, 2039e9),  # SXM, 80 GB
    "H100": Card({"scalar": 67e12, "tf32": 495e12, "exact": 989e12}, 3350e9),  # SXM
}


class Chip(NamedTuple):
    """Of the card that benchmarks/stub has for an architecture."""

    shared: int  # bytes a processor, of which each program also takes 1 KiB
    warps: int  # a processor
    l2: int


CHIPS = {
    "sm_75": Chip(65 * KIB, 32, 4 * MIB),
    "sm_80": Chip(164 * KIB, 64, 40 * MIB),
    "sm_86": Chip(100 * KIB, 48, 6 * MIB),
    "sm_89": Chip(100 * KIB, 48, 72 * MIB),
    "sm_90": Chip(228 * KIB, 64, 50 * MIB),
    "sm_100": Chip(228 * KIB, 64, 126 * MIB),
    "sm_120": Chip(100 * KIB, 48, 96 * MIB),
}


def occupancy(chip: Chip, registers: int, shared: int, warps: int) -> int:
    """Programs a processor. Each of its quarters has 16,384 registers, given out 256 at a time."""
    by_registers = 4 * (16384 // (32 * 8 * cdiv(registers, 8))) // warps
    return min(by_registers, chip.shared // (shared + KIB), chip.warps // warps, 32)


class Grid(NamedTuple):
    """An expert's matmul, as a block of outputs for each program, under an even routing."""

    rows: int
    columns: int
    row_bytes: int  # of the operand that a row of blocks reads
    column_bytes: int
    sums: int  # that a program holds
    experts: int


def grid_of(launch: Launch) -> Grid | None:
    """For the experts' unfused matmuls."""
    a, name = launch.arguments, launch.kernel.__name__
    if "BAND" not in a or a.get("counts") is None or (name == "weight_gradient" and not a["order"]):
        return None
    experts, bm, bn = min(a["E"], a["n"]), a["BM"], a["BN"]
    slots = cdiv(a["n"], experts)
    if name == "weight_gradient":
        panels = (size * slots * a["a"].dtype.itemsize for size in (bm, bn))
        return Grid(cdiv(a["A"], bm), cdiv(a["B"], bn), *panels, bm * bn, experts)
    left, right, terms, outputs = {
        "project_up": ("x", "w_in", "D", "H"),
        "project_down": ("hidden", "matrix", "H", "D"),
        "kept_scores": ("dy", "w_out", "D", "H"),
    }[name]
    width = a["ACT"].rows(bn) if name == "project_up" else bn
    row = min(bm, slots) * a[terms] * a[left].dtype.itemsize
    column = width * a[terms] * a[right].dtype.itemsize
    return Grid(cdiv(slots, bm), cdiv(a[outputs], bn), row, column, bm * width, experts)


def bytes_read(grid: Grid, band: int, at_once: int, cache: int) -> int:
    """Of the operands, from memory. Programs run `at_once` in the kernel's own order, and share
    what they read. The cache keeps the latest operands that fit in half of it, since results pass
    through it too and large chips hold a line in both their halves."""
    held: OrderedDict[tuple[str, int], int] = OrderedDict()
    read = size = 0
    programs = range(grid.rows * grid.columns)
    for first in programs[::at_once]:
        wave = [in_bands.fn(p, grid.rows, grid.columns, band) for p in programs[first:][:at_once]]
        wanted = {("row", row): grid.row_bytes for row, _ in wave}
        wanted |= {("column", column): grid.column_bytes for _, column in wave}
        missed = sum(nbytes for operand, nbytes in wanted.items() if operand not in held)
        read, size = read + missed, size + missed
        for operand, nbytes in wanted.items():
            held[operand] = nbytes
            held.move_to_end(operand)
        while size > cache // 2:
            size -= held.popitem(last=False)[1]
    return read * grid.experts


def gathers_of_dy(launches: list[Launch]) -> int:
    """How often the scores read each row of dy: once for each strip, unless it stays loaded."""
    scores = (launch.arguments for launch in launches if launch.kernel.__name__.endswith("_scores"))
    return sum(cdiv(a["H"], a["BN"]) if a["D"] > a["BK"] else 1 for a in scores if "dy" in a)


def roofline(launches: list[Launch], card: Card) -> float:
    """Seconds, if each launch ran at the peak of its matmuls or of memory: a lower bound."""
    total = 0.0
    for launch in launches:
        precision = launch.arguments.get("PRECISION", "scalar")
        products = {"bf16x3": 3, "bf16x6": 6}.get(precision)
        peak = card.flops["exact"] / products if products else card.flops[precision]
        total += max(matmul_flops(launch) / peak, bytes_moved(launch) / card.bandwidth)
    return total


def bytes_moved(launch: Launch) -> int:
    """It reads or writes each of its tensors once: re-reads are taken to hit cache. With fewer
    slots than experts, it reads no more experts than it has slots."""
    a = launch.arguments
    buffers = {name: value for name, value in a.items() if isinstance(value, Buffer)}
    slots = a["hidden"].shape[0] if launch.kernel.__name__ == "project_and_add" else a.get("n")
    idle = max(0, 1 - slots / a["E"]) if slots and "E" in a else 0
    weights = sum(buffers[name].nbytes for name in buffers.keys() & {"w_in", "w_out", "matrix"})
    return sum(buffer.nbytes for buffer in buffers.values()) - round(idle * weights)


def matmul_flops(launch: Launch) -> int:
    """With whole tiles, and as if every tile of the grid's bound were full."""
    a = launch.arguments

    def whole(size: str, tile: str) -> int:
        return cdiv(a[size], a[tile]) * a[tile]

    inputs = a["ACT"].rows(1) if "ACT" in a else 0
    match launch.kernel.__name__:
        case "route" if a["x"]:
            each = a["BM"] * whole("D", "BK") * a["BE"]
        case "router_logits":
            each = a["BM"] * a["BE"] * cdiv(a["D"], a["SPLITS"] * a["BK"]) * a["BK"]
        case "fused_experts":
            each = a["BM"] * a["BK"] * whole("H", "BN") * (inputs + 1)
        case "project_up":
            each = a["BM"] * a["BN"] * whole("D", "BK") * inputs
        case "project_down":
            each = a["BM"] * a["BN"] * whole("H", "BK")
        case "project_dense":
            each = a["BM"] * a["BN"] * whole("TERMS", "BK")
        case "project_and_add":
            each = a["K"] * a["BN"] * whole("H", "BK")
        case "add_slots" if a["dlogits"]:
            each = a["BM"] * a["BN"] * a["E"]
        case "kept_scores":
            each = a["BM"] * a["BN"] * whole("D", "BK")
        case "expert_scores":
            span = cdiv(a["H"], a["SPLITS"] * a["BN"]) * a["BN"]
            each = a["BM"] * span * whole("D", "BK") * (inputs + 1)
        case "weight_gradient":
            terms = a["n"] // (a["K"] if a["order"] is None else 1)
            each = a["BM"] * a["BN"] * cdiv(terms, a["GROUPS"] * a["SPLITS"] * a["BK"]) * a["BK"]
        case "decode":
            each = a["steps"] * 2 * a["D"] * (a["D"] + a["keys"] + a["HIDDEN"])
        case _:
            each = 0
    return 2 * launch.programs * each
