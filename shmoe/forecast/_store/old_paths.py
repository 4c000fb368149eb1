"""The classes that pickles of format versions 1 to 4 name at paths which no longer exist.

It is apart from `migrations`, since `shmoe.forecast` must import it before a pickle names one.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

PACKAGE = "shmoe.forecast"
# The module in the pickle, and the one that has its classes now.
MOVED = {
    "features.holidays": "_inputs.holidays",
    "files.kinds": "_data.kinds",
    "frames": "_data.frames",
    "frequency": "_data.frequency",
    "panel": "_data.panel",
    "saving": "_model.fitted",
    "schema": "_inputs.schema",
    "totals.dependence": "_model.dependence",
    "_model.frozen.network": "_inputs.scratch.network",
    "_model.holidays": "_inputs.holidays",
    "_model.pretrained.network": "_inputs.pretrained.network",
    "_model.pretrained.peers": "_inputs.pretrained.peers",
    "_model.saving": "_model.fitted",
    "_model.schema": "_inputs.schema",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        home = MOVED[self.__name__.removeprefix(f"{PACKAGE}.")]
        return getattr(importlib.import_module(f"{PACKAGE}.{home}"), name)


def register() -> None:
    for old in MOVED:
        sys.modules[f"{PACKAGE}.{old}"] = _Moved(f"{PACKAGE}.{old}")
