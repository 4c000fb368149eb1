"""How much memory a step may take."""

import psutil


def free_memory() -> int:
    """In bytes, under the process's own limit too."""
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, most - process.memory_info().vms)
    return int(free)
