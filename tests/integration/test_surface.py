"""What is public: all that format version 3 (d1b48d0) offered, and since then only what is
documented. And the direction of imports."""

import ast
import functools
import graphlib
import importlib
import itertools
import re
from pathlib import Path
from unittest import mock

import pytest

import shmoe
from tests import surface

ROOT = Path(__file__).parents[2]
SOURCES = {"shmoe": ROOT, "shmoe_kernels": ROOT / "kernels", "shmoe_reference": ROOT / "reference"}
LINES = (Path(__file__).with_name("saved") / "version3_names.txt").read_text().splitlines()
RELEASED = {
    module: [line.partition(":")[2].split() for line in lines]
    for module, lines in itertools.groupby(LINES, lambda line: line.partition(":")[0])
}
# Each imports only from those below it.
ROOMS = [
    "shmoe.__main__",
    "shmoe.cli",
    "shmoe.commands",
    "shmoe.integrations",
    *(
        f"shmoe.forecast.{room}"
        for room in (
            *("_released_calls", "plots", "forecaster", "_intake", "_m5", "_scoring", "_paths"),
            *(
                "_pretraining",
                "_training",
                "_model",
                "_files",
                "_data",
                "synthetic",
                "settings",
                "metrics",
            ),
        )
    ),
    "shmoe.nn",
    "shmoe.ops",
    "shmoe._released",
    "shmoe.errors",
    "shmoe_kernels.triton",
    "shmoe_kernels.native",
    "shmoe_kernels.torch",
    "shmoe_kernels",
]


def accepts(new, old):
    """Whether every call that fitted the parameters `old` fits `new`, and means the same."""

    def same(now, before):
        return now == before or now.startswith(f"{before}=")

    new_in_order, old_in_order = ([p for p in each if p[0] not in ":*"] for each in (new, old))
    if len(new_in_order) < len(old_in_order) or not all(map(same, new_in_order, old_in_order)):
        return False
    names = {p.lstrip(":") for p in new}
    kept = all(any(same(n, p.lstrip(":")) for n in names) for p in old if p[0] == ":")
    spreads = {p.count("*") for p in old if p[0] == "*"} <= {p.count("*") for p in new}
    return kept and spreads and all("=" in p or p[0] == "*" or p in old for p in new)


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_take_the_calls_that_they_took(path):
    for library in ("triton", "transformers"):
        if library in path:
            pytest.importorskip(library)
    module, broken = importlib.import_module(path), []
    for name, *words in RELEASED[path]:
        if name == "*":
            broken += [word for word in words if not hasattr(module, word)]
            continue
        try:
            now = surface.parameters(functools.reduce(getattr, name.split("."), module))
        except AttributeError:
            broken.append(name)
        else:
            broken += [f"{name} {now}"] * (not accepts(now, words))
    assert broken == []


def test_an_old_path_reaches_the_new_module():
    from shmoe.forecast import training
    from shmoe.forecast._training import loop

    assert shmoe.forecast.files.tables.Table is shmoe.forecast._files.tables.Table
    assert training is loop
    with mock.patch("shmoe.forecast.training.default_steps") as stand_in:
        assert loop.default_steps is stand_in
    assert training.default_steps is loop.default_steps is not stand_in
    with pytest.raises(ImportError):
        from shmoe.forecast.training import nothing  # noqa: F401


def imports():
    """Each module of the project, and those that it imports anywhere in its text."""
    files = {
        ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): file
        for package, root in SOURCES.items()
        for file in (root / package).rglob("*.py")
    }
    for module, file in files.items():
        found = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] in SOURCES:
                paths = (f"{node.module}.{alias.name}" for alias in node.names)
                found |= {path if path in files else node.module for path in paths}
        yield module, found - {module}


def test_new_modules_are_private_and_the_packages_names_are_documented():
    public = {module for module, _ in imports() if surface.is_public(module)}
    public = {module for module in public if not module.startswith("shmoe_kernels.triton.")}
    assert public - RELEASED.keys() == set(surface.NEED_A_LIBRARY)
    docs = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert [name for name in shmoe.__all__ if not re.search(rf"\b{name}\b", docs)] == []


def test_imports_point_down():
    def level(module):
        return next((i for i, room in enumerate(ROOMS) if f"{module}.".startswith(f"{room}.")), -1)

    graph = dict(imports())
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    assert {path for paths in graph.values() for path in paths} <= graph.keys()  # no old path
    upwards = [
        (module, path)
        for module, paths in graph.items()
        for path in paths
        if level(path) < level(module) and (module, path) != ("shmoe.cli", "shmoe")
    ]
    assert upwards == []
    for module, paths in graph.items():
        assert "._files" not in module or "shmoe.forecast.settings" not in paths
        assert "reference" not in module or all("reference" in path for path in paths)
