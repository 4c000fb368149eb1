"""How `make` sets up .venv, with a stand-in for Python that installs nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# It answers for its version, copies itself as a venv, and notes what pip is asked for.
FAKE_PYTHON = """#!/bin/sh
case "$*" in
  *python_version*) echo "$VERSION" ;;
  *version_info*) [ "$VERSION" != 3.9.18 ] ;;
  *machine*) echo "$MACHINE" ;;
  "-m venv .venv") mkdir -p .venv/bin && cp "$0" .venv/bin/python ;;
  *--dry-run*) [ "$HAS_PINNED_TORCH" ] ;;
  *) echo "$*" >> pip.log && [ "$INSTALLS" ] ;;
esac
"""
WORKING = {"VERSION": "3.12.1", "MACHINE": "Linux x86_64", "HAS_PINNED_TORCH": "1", "INSTALLS": "1"}

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")


@pytest.fixture
def install(tmp_path):
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    shutil.copy(ROOT / "constraints.txt", tmp_path)
    python = tmp_path / "python"
    python.write_text(FAKE_PYTHON)
    python.chmod(0o755)

    def run(**changes):
        environment = os.environ | WORKING | {"PYTHON": str(python)} | changes
        command = [tmp_path / ".ci/install", "."]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"VERSION": "3.9.18"}, "is Python 3.9.18, but shmoe needs 3.10"),
        ({"MACHINE": "Darwin x86_64"}, "Intel Macs"),
        ({"PYTHON": "absent"}, "absent does not run"),
    ],
)
def test_a_wrong_python_is_named_before_anything_is_made(install, tmp_path, change, cause):
    result = install(**change)
    assert (result.returncode, cause in result.stderr) == (1, True)
    assert not (tmp_path / ".venv").exists()


@pytest.mark.parametrize("pinned", ["1", ""])
def test_torch_is_pinned_where_that_version_exists(install, tmp_path, pinned):
    assert install(HAS_PINNED_TORCH=pinned).returncode == 0
    assert ("--constraint" in (tmp_path / "pip.log").read_text()) == bool(pinned)


def test_only_an_environment_that_never_worked_is_replaced(install, tmp_path):
    left = tmp_path / ".venv/left"
    assert install(INSTALLS="").returncode
    left.touch()
    assert (install().returncode, left.exists()) == (0, False)
    left.touch()
    assert install(INSTALLS="").returncode
    assert "Remove .venv" in install(VERSION="3.9.18").stderr
    assert (install().returncode, left.exists()) == (0, True)


def test_the_demo_installs_no_extra():
    command = ["make", "--dry-run", "--always-make", "demo"]
    assert ".ci/install .\n" in subprocess.check_output(command, cwd=ROOT, text=True)
