"""Hooks on imports, which load nothing until a program asks for it."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Mapping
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


class _Forwarding(ModuleType):
    """Stands at a module's old path. Reading and patching a name both reach its new home."""

    __moves__: Moves

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        return self.__moves__.find(self.__name__, name)

    def __dir__(self) -> list[str]:
        moves = self.__moves__
        return [*vars(moves.home(self.__name__, "")), *moves.names.get(self.__name__, ())]

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("__") or isinstance(value, _Forwarding):  # as an import does
            super().__setattr__(name, value)
        else:
            setattr(self.__moves__.home(self.__name__, name), name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self.__moves__.home(self.__name__, name), name)


class Moves:
    """Serves old paths. `modules` gives where each went, and `names` where some of a module's names
    went, whether it has moved or not."""

    def __init__(self, modules: Mapping[str, str], names: Mapping[str, Mapping[str, str]]) -> None:
        self.modules, self.names = modules, names

    def install(self) -> None:
        sys.meta_path.insert(0, self)
        parents = {path.rpartition(".")[0] for path in self.modules}
        for path in (parents | self.names.keys()) - self.modules.keys():
            after_import(path, self._extend)

    def _extend(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: self.find(module.__name__, name)

    def home(self, path: str, name: str) -> ModuleType:
        return importlib.import_module(self.names.get(path, {}).get(name) or self.modules[path])

    def find(self, path: str, name: str) -> Any:
        if f"{path}.{name}" in self.modules:
            return importlib.import_module(f"{path}.{name}")
        if name in self.names.get(path, ()) or (path in self.modules and not name.startswith("__")):
            return getattr(self.home(path, name), name)
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        loader: Any = self
        return ModuleSpec(
            name, loader, is_package=any(p.startswith(f"{name}.") for p in self.modules)
        )

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = _Forwarding(spec.name, f"Now {self.modules[spec.name]}.")
        module.__moves__ = self
        return module

    def exec_module(self, module: ModuleType) -> None:
        self.home(module.__name__, "")  # so that a missing dependency shows now
