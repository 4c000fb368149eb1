"""Installs shmoe in each way, outside the checkout, and runs the demo. `make test-install`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.install

ROOT = Path(__file__).parents[2]


def python(*arguments, cwd, **environment):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def source(kind, folder):
    if kind == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("needs a git checkout")
        return f"git+{ROOT.as_uri()}"
    # From a copy, so that parallel builds do not share the checkout's egg-info.
    copy = shutil.copytree(
        ROOT, folder / "copy", ignore=shutil.ignore_patterns(".*", "runs", "build")
    )
    only = [] if kind == "wheel" else ["--sdist"]
    python("-m", "build", "--no-isolation", "--outdir", folder, *only, copy, cwd=folder)
    return next(folder.glob("*.whl" if kind == "wheel" else "*.tar.gz"))


@pytest.mark.parametrize("kind", ["wheel", "no compiler", "sdist", "git"])
def test_the_installed_demo(kind, tmp_path):
    site, compiler = (
        tmp_path / "site",
        {"CC": "absent", "CXX": "absent"} if kind == "no compiler" else {},
    )
    install = [
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-cache-dir",
        "--target",
    ]
    python(*install, site, source(kind, tmp_path), cwd=tmp_path, **compiler)

    for package in ("shmoe", "kernels/shmoe_kernels", "reference/shmoe_reference"):
        modules = {p.relative_to(ROOT / package) for p in (ROOT / package).rglob("*.py")}
        installed = site / Path(package).name
        assert all((installed / name).exists() for name in (*modules, "py.typed"))
    assert not {"kernels", "reference", "tests", "benchmarks"} & {p.name for p in site.iterdir()}

    where = python(
        "-c", "import shmoe_kernels as k; print(k.__file__)", cwd=tmp_path, PYTHONPATH=str(site)
    )
    assert where.stdout.startswith(str(site))
    demo = python(
        site / "bin/shmoe",
        "demo",
        "--steps",
        5,
        "--device",
        "cpu",
        cwd=tmp_path,
        PYTHONPATH=str(site),
    )
    assert f"backend: {'torch' if compiler else 'native'}" in demo.stdout
    assert "SeasonalNaive" in demo.stdout
    assert demo.stderr.count("portable path") == bool(compiler)
