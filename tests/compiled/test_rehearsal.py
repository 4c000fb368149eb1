"""`python -m benchmarks.gpu --rehearse`, as a user runs it."""

import json
import subprocess
import sys

import pytest

from benchmarks import ROOT
from shmoe_kernels.triton import tuned
from tests.compiled.test_kernels import kernel_names
from tests.conftest import DATA

pytestmark = pytest.mark.subset


def rehearse(out, *arguments):
    command = [sys.executable, "-m", "benchmarks.gpu", *arguments, "--rehearse", "--out", out]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    print(result.stdout, result.stderr, (out / "log.txt").read_text()[-20_000:])
    rows = [json.loads(line) for line in (out / "results.jsonl").read_text().splitlines()]
    assert "REHEARSAL" in result.stdout
    assert all(row["run"]["rehearsal"] and "triton" in row["run"]["versions"] for row in rows)
    verdicts = {row["stage"]: row["verdict"] for row in rows if "verdict" in row}
    return result.returncode, verdicts, rows


def test_check_runs_every_stage_past_a_crash_and_a_time_out(tmp_path):
    data = ["--data", DATA] if DATA.is_dir() else []
    status, verdicts, rows = rehearse(tmp_path, "check", "--plant-faults", *data)
    others = {"planted crash": "crashed", "planted time-out": "timed out", "time-Liger": "skipped"}
    assert (status, len(verdicts)) == (1, 19)
    assert {stage: verdict for stage, verdict in verdicts.items() if verdict != "ok"} == others

    def found(key):
        return [row[key] for row in rows if key in row]

    assert found("sales") == ["M5 sales" if data else "made-up sales"] * 2
    assert [set(names) for names in found("kernels")] == [kernel_names()] * 2
    assert not any(found("absent"))
    timed = {row["name"] for contenders in found("contenders") for row in contenders}
    assert timed >= {
        *(f"{name}, {way}" for name in ("dense FFN", "soft gate") for way in ("eager", "compiled")),
        "grouped_mm",  # it was captured, so it never waits for the device
        "grouped_mm, compiled",
        "transformers, eager, no graph",
        "shmoe, no graph",
    }


def test_tune_writes_tiles_that_passed_parity(tmp_path):
    only = "tune-Mixtral-many", "tune-Mixtral-lone", "tune-paper"
    status, verdicts, rows = rehearse(tmp_path, "tune", "--only", *only)
    assert (status, set(verdicts.values())) == (0, {"ok"})
    written = tuned.read(tmp_path / "rehearsed-tiles.json")
    assert {key.kernel for key in written} == set(tuned.Tiles._fields)
    assert sorted(map(list, written.values()), key=str) == sorted(
        (row["winner"] for row in rows if "winner" in row), key=str
    )
    assert not (tmp_path / "tiles.json").exists()
