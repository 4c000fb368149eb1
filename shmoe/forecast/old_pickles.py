"""The classes that pickles of format versions 1 to 3 name at paths which no longer exist."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

# Within shmoe.forecast: the module in the pickle, the one that has its classes now, and those.
MOVED = {
    "features.holidays": ("_model.holidays", ["Holidays"]),
    "files.kinds": ("_data.kinds", ["Kind"]),
    "frames": ("_data.frames", ["Summary"]),
    "frequency": ("_data.frequency", ["Frequency"]),
    "panel": ("_data.panel", ["Column", "Panel"]),
    "saving": ("_model.saving", ["Fitted"]),
    "schema": ("_model.schema", ["Encoding", "Schema"]),
    "totals.dependence": ("_model.dependence", ["Dependence", "Own", "Shared"]),
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home, classes = MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{home}"), name)


def register() -> None:
    for old in MOVED:
        sys.modules[f"{__package__}.{old}"] = _Moved(f"{__package__}.{old}")
