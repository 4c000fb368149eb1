"""Hooks on imports, which load nothing until a program asks for it."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


class _Watcher:
    """Finds a module as usual, and calls back once it has run."""

    def __init__(self) -> None:
        self.callbacks: dict[str, Callable[[ModuleType], None]] = {}

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        spec: Any = PathFinder.find_spec(name, path, target) if name in self.callbacks else None
        if spec is not None:
            run = spec.loader.exec_module

            def run_and_call_back(module: ModuleType) -> None:
                run(module)
                self.callbacks[name](module)

            spec.loader.exec_module = run_and_call_back
        return spec


sys.meta_path.insert(0, _watcher := _Watcher())


def after_import(name: str, callback: Callable[[ModuleType], None]) -> None:
    if name in sys.modules:
        callback(sys.modules[name])
    else:
        _watcher.callbacks[name] = callback


class Moves:
    """Serves old paths. `modules` gives where each went, and `names` where some of a module's names
    went, whether it has moved or not.

    An old path imports as its successor itself, so that patching it works too. An old package is
    empty but for its old modules.
    """

    def __init__(self, modules: Mapping[str, str], names: Mapping[str, Mapping[str, str]]) -> None:
        self.modules, self.names = modules, names
        self.packages = {path.rpartition(".")[0] for path in modules}

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        for path in (self.packages | self.names.keys()) - self.modules.keys():
            after_import(path, partial(self._extend, path))

    def _extend(self, path: str, module: ModuleType) -> None:
        def find(name: str) -> Any:
            if f"{path}.{name}" in self.modules:
                return importlib.import_module(f"{path}.{name}")
            if home := self.names.get(path, {}).get(name):
                return getattr(importlib.import_module(home), name)
            raise AttributeError(f"module {path!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        is_moved = name in self.modules
        return ModuleSpec(name, loader, is_package=name in self.packages) if is_moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary one will do."""

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__
        if path not in self.packages:
            sys.modules[path] = module = importlib.import_module(self.modules[path])
        self._extend(path, module)
