"""Lists what the three packages let a program name. `python -m tests.surface` prints it.

A line is a path, and for a function or class its parameters. `*` gives a module's other names:
constants, and what it imports from the project.
"""

import importlib
import inspect
import pkgutil
import types

PACKAGES = ("shmoe", "shmoe_kernels", "shmoe_reference")
NEED_A_LIBRARY = ("shmoe.integrations.gluonts", "shmoe.integrations.neuralforecast")


def is_public(path):
    return not any(part.startswith("_") for part in path.split("."))


def modules():
    for name in PACKAGES:
        yield name
        found = pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}.")
        yield from sorted(module.name for module in found if is_public(module.name))


def _default(value):
    is_literal = value is None or type(value) in (bool, int, float, str) or value == ()
    return repr(value).replace(" ", "") if is_literal else "..."


def parameters(function):
    """Each as it is declared, without its type. A keyword-only one starts with a colon."""
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}
    try:
        declared = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        marks.get(p.kind.name, "")
        + p.name
        + ("" if p.default is p.empty else f"={_default(p.default)}")
        for p in declared
    ]


def _is_ours(value):
    return getattr(value, "__module__", None) and value.__module__.split(".")[0] in PACKAGES


def _members(cls):
    names = {name for base in cls.__mro__ if _is_ours(base) for name in vars(base)}
    return sorted(filter(is_public, names))


def lines(path):
    others, has_tiles = [], path.startswith("shmoe_kernels.triton")
    for name, value in sorted(vars(importlib.import_module(path)).items()):
        is_device_code = type(value).__module__.startswith("triton") or (
            has_tiles and name.isupper()
        )
        if name.startswith("_") or is_device_code or isinstance(value, types.ModuleType):
            continue
        is_defined = inspect.isclass(value) or inspect.isfunction(inspect.unwrap(value))
        if is_defined and value.__module__ == path:
            yield " ".join([f"{path}:{name}", *parameters(value)])
            for member in _members(value) if inspect.isclass(value) else ():
                yield " ".join([f"{path}:{name}.{member}", *parameters(getattr(value, member))])
        elif (
            _is_ours(value) or name.isupper() or type(value).__module__.startswith("torch._library")
        ):
            others.append(name)
    yield " ".join([f"{path}:*", *others])


if __name__ == "__main__":
    for module in modules():
        if module not in NEED_A_LIBRARY:
            print(*lines(module), sep="\n")
