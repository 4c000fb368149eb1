"""How much memory a step may take."""

import psutil

from shmoe.errors import InputError
from shmoe.forecast._data.panel import MAX_CELLS

BYTES_A_CELL = 12  # at the peak of reading: the sales, a copy, and masks


def free_memory() -> int:
    """In bytes, under the process's own limit too."""
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - process.memory_info().vms)
    return int(free)


def check_size(series: int, periods: int, span: str = "", bytes_a_cell: int = BYTES_A_CELL) -> None:
    if series * periods > (most := min(MAX_CELLS, free_memory() // bytes_a_cell)):
        cause = "" if most == MAX_CELLS else " that the free memory allows"
        raise InputError(
            f"{series:,} series of {periods:,} periods{span} pass the limit of {most:,} "
            f"cells{cause}"
        )
