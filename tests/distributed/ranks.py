"""Runs a module's checks on gloo ranks, each of which asserts for itself."""

import datetime
import importlib
import sys

import torch.distributed as dist

from tests.torchrun import leave, torchrun


def on_ranks(ranks, *checks, arguments=()):
    names = ",".join(check.__name__ for check in checks)
    return torchrun(__name__, checks[0].__module__, names, *arguments, ranks=ranks)


def whole(tensors):
    """A dict's DTensors, gathered."""
    return {
        name: t.full_tensor() if hasattr(t, "full_tensor") else t for name, t in tensors.items()
    }


if __name__ == "__main__":
    module, names, *arguments = sys.argv[1:]
    dist.init_process_group("gloo", timeout=datetime.timedelta(minutes=3))
    for name in names.split(","):
        getattr(importlib.import_module(module), name)(*arguments)
    leave()
