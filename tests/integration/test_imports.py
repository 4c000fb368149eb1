"""The direction of imports, and what the package offers."""

import ast
import graphlib
import re
from pathlib import Path

import shmoe

ROOT = Path(__file__).parents[2]
SOURCES = {"shmoe": ROOT, "shmoe_kernels": ROOT / "kernels", "shmoe_reference": ROOT / "reference"}
# Each imports only from those below it.
ROOMS = [
    "shmoe.__main__",
    "shmoe.cli",
    "shmoe.commands",
    "shmoe.quantizing",
    "shmoe.integrations",
    *(
        f"shmoe.forecast.{room}"
        for room in (
            *("plots", "forecaster", "evaluation", "history", "_m5", "_scoring", "_paths"),
            *("_pretraining", "_training", "_store", "_model", "_inputs", "_reading", "_io"),
            *("_data", "synthetic", "settings", "metrics"),
        )
    ),
    "shmoe.nn",
    "shmoe.ops",
    "shmoe.errors",
    "shmoe_kernels.triton",
    "shmoe_kernels.native",
    "shmoe_kernels.torch",
    "shmoe_kernels",
]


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


def test_the_packages_names_are_documented():
    docs = " ".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert [name for name in shmoe.__all__ if not re.search(rf"\b{name}\b", docs)] == []


def test_imports_point_down():
    def level(module):
        return next((i for i, room in enumerate(ROOMS) if f"{module}.".startswith(f"{room}.")), -1)

    graph = dict(imports())
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    upwards = [
        (module, path)
        for module, paths in graph.items()
        for path in paths
        if level(path) < level(module) and (module, path) != ("shmoe.cli", "shmoe")
    ]
    assert upwards == []
    for module, paths in graph.items():
        assert "._reading" not in module or "shmoe.forecast.settings" not in paths
        assert "reference" not in module or all("reference" in path for path in paths)
