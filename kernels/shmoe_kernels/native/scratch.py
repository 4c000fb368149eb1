"""Each thread keeps the scratch of its small passes, which allocating it would slow."""

import threading

from torch import Tensor

from shmoe_kernels.native.loader import floats

MOST_SPARE_FLOATS = 2**20


class _Spare(threading.local):
    def __init__(self) -> None:
        self.size, self.memory = 0, floats(0)


_spare = _Spare()


def scratch_for(size: int) -> Tensor:
    """At least so many floats, until this thread's next pass."""
    if size > MOST_SPARE_FLOATS:
        return floats(size)
    if size > _spare.size:
        _spare.size, _spare.memory = size, floats(size)
    return _spare.memory
