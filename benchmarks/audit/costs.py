"""What launches cost on paper."""

from __future__ import annotations

from typing import NamedTuple

from shmoe_kernels.triton.launch import Buffer, Launch, cdiv


class Card(NamedTuple):
    """NVIDIA's data-sheet peaks, without sparsity."""

    flops: dict[str, float]  # by `tiles.precision`; on these cards, "exact" is the half types
    bandwidth: float  # bytes a second


CARDS = {
    "A100": Card({"scalar": 19.5e12, "tf32": 156e12, "exact": 312e12}, 2039e9),  # SXM, 80 GB
    "H100": Card({"scalar": 67e12, "tf32": 495e12, "exact": 989e12}, 3350e9),  # SXM
}


def roofline(launches: list[Launch], card: Card) -> float:
    """Seconds, if each launch ran at the peak of its matmuls or of memory: a lower bound."""
    total = 0.0
    for launch in launches:
        peak = card.flops[launch.arguments.get("PRECISION", "scalar")]
        total += max(matmul_flops(launch) / peak, bytes_moved(launch) / card.bandwidth)
    return total


def bytes_moved(launch: Launch) -> int:
    """It reads or writes each of its tensors once: re-reads are taken to hit cache. With fewer
    slots than experts, it reads no more experts than it has slots."""
    a = launch.arguments
    buffers = {name: value for name, value in a.items() if isinstance(value, Buffer)}
    idle = max(0, 1 - a["n"] / a["E"]) if a.keys() >= {"n", "E"} else 0
    weights = sum(buffers[name].nbytes for name in buffers.keys() & {"w_in", "w_out", "matrix"})
    return sum(buffer.nbytes for buffer in buffers.values()) - round(idle * weights)


def matmul_flops(launch: Launch) -> int:
    """With whole tiles, and as if every tile of the grid's bound were full."""
    a = launch.arguments

    def whole(size: str, tile: str) -> int:
        return cdiv(a[size], a[tile]) * a[tile]

    inputs = a["ACT"].rows(1) if "ACT" in a else 0
    match launch.kernel.__name__:
        case "route":
            each = a["BM"] * whole("D", "BK") * whole("E", "BE")
        case "fused_experts":
            each = a["BM"] * a["BK"] * whole("H", "BN") * (inputs + 1)
        case "project_up":
            each = a["BM"] * a["BN"] * whole("D", "BK") * inputs
        case "project_down":
            each = a["BM"] * a["BN"] * whole("H", "BK")
        case "expert_scores":
            span = cdiv(a["H"], a["SPLITS"] * a["BN"]) * a["BN"]
            each = a["BM"] * span * whole("D", "BK") * (1 if a["kept"] else inputs + 1)
        case "weight_gradient":
            terms = a["n"] // (a["K"] if a["order"] is None else 1)
            each = a["BM"] * a["BN"] * cdiv(terms, a["GROUPS"] * a["SPLITS"] * a["BK"]) * a["BK"]
        case "decode":
            each = a["steps"] * 2 * a["D"] * (a["D"] + a["keys"] + a["HIDDEN"])
        case _:
            each = 0
    return 2 * launch.programs * each
