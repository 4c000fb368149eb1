"""This package's part of the table in `shmoe._released`, since it can be imported alone."""

from shmoe_kernels._imports import Moves

NAMES = {
    "shmoe_kernels.torch.experts": {"is_gelu": "shmoe_kernels.interface"},
    "shmoe_kernels.torch.moe": {
        "activate": "shmoe_kernels.torch.experts",
        "is_gelu": "shmoe_kernels.interface",
    },
}


def install() -> None:
    Moves({}, NAMES).install()
