"""The parts of `python -m benchmarks.gpu` that decide a verdict."""

import subprocess
import sys
import time

import psutil
import pytest
import torch

import shmoe
from benchmarks import ROOT
from benchmarks.gpu import exact
from benchmarks.gpu.stages import Run, Stage, run_all
from benchmarks.measure import Contender, Race
from tests.conftest import CUDA
from tests.parity import inputs

pytest.importorskip("triton", "3.6")

from benchmarks.gpu import sanitizers, tuning
from benchmarks.gpu.sales import Sales

SCRIPT = """
import os, subprocess, sys, time
from pathlib import Path
from benchmarks.gpu.stages import Run
out, name = sys.argv[1:]
Run(Path(out), None, True, {"started": 2}).write(name, {"ok": name != "wrong"})
if name == "crash":
    print('{"stage": "cut sh', end="", file=open(f"{out}/results.jsonl", "a"), flush=True)
    os.kill(os.getpid(), 9)
if name == "hang":
    Path(out, "child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
    time.sleep(600)
"""


def test_a_crash_or_a_time_out_loses_only_the_rest_of_its_stage(tmp_path):
    Run(tmp_path, None, True, {"started": 1}).write("last", {"ok": False})
    run, names = Run(tmp_path, None, True, {"started": 2}), ["hang", "crash", "wrong", "last"]
    stages = [Stage(name, 1, None, 5 if name == "hang" else 600) for name in names]
    start = f"import sys; sys.path.insert(0, {str(ROOT)!r})"
    ends = run_all(
        run, stages, 600, lambda s: [sys.executable, "-c", start + SCRIPT, tmp_path, s[0]]
    )
    assert [end["verdict"] for end in ends] == ["timed out", "crashed", "failed", "ok"]
    assert [row["stage"] for row in run.rows()] == [name for name in names for _ in range(2)]
    child = int((tmp_path / "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie"


def test_a_stage_may_take_what_earlier_ones_left_and_no_more(tmp_path, monkeypatch):
    now, allowed = [0], []

    def taking(_, seconds, __):
        allowed.append(seconds)
        now[0] += min(seconds, [4, 1000, 1000][len(allowed) - 1])

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr("benchmarks.gpu.stages._exit_status", taking)
    stages = [Stage(str(share), share, None) for share in (1, 2, 3)]
    list(run_all(Run(tmp_path, None, True, {}), stages, 60, lambda _: []))
    assert (allowed, now) == ([10, 26, 30], [60])


LAYERS = [{}, {"top_k": 2}, {"top_k": 3, "gate": "switch", "renormalize": True}]


def checked(options, spoil=lambda found: found):
    layer = shmoe.SwitchMoE(12, 20, 5, backend="torch", dtype=torch.float64, **options)
    x, dy = inputs(layer, 40)
    return exact.errors(layer, x, dy, spoil(exact.results(layer, x, dy)))


@pytest.mark.parametrize("options", LAYERS)
def test_the_reference_by_parts_agrees_with_the_portable_backend(options):
    errors, misrouted = checked(options)
    assert (max(errors.values()) < 1e-12, misrouted) == (True, 0)


@pytest.mark.parametrize("value", [float("nan"), 1e3])
@pytest.mark.parametrize("name", ["y", "inferred", "dx", "drouter", "dw_in", "dw_out"])
def test_one_wrong_value_shows(name, value):
    def spoil(found):
        getattr(found, name).view(-1)[-1] = value
        return found

    errors, _ = checked(LAYERS[2], spoil)
    assert [key for key, error in errors.items() if not error < 1e-12] == [name]


def test_a_wrong_choice_of_experts_shows():
    def spoil(found):
        found.expert[7] = (found.expert[7] + 1) % 5
        return found

    assert checked(LAYERS[0], spoil)[1] == 1


@pytest.mark.parametrize(
    ("status", "output", "verdict"),
    [
        (0, "========= ERROR SUMMARY: 0 errors", True),
        (0, "========= RACECHECK SUMMARY: 0 hazards displayed (0 errors, 0 warnings)", True),
        (86, "========= Invalid __global__ write\n========= ERROR SUMMARY: 3 errors", False),
        (1, "Traceback\n========= ERROR SUMMARY: 0 errors", False),
        (0, "", False),
        (86, "========= Error: Device not supported", None),
    ],
)
def test_the_sanitizers_report(status, output, verdict):
    assert sanitizers.read_report(status, output).get("ok") is verdict


def test_a_tile_wins_only_by_being_faster_in_both_races(monkeypatch):
    races = iter([{"a": 0.9, "b": 0.95, "c": 0.999, "d": 1.2}, {"a": 1.01, "b": 0.96, "c": 0.9}])

    def race(_):
        ratios = sorted(({"present": 1} | next(races)).items(), key=lambda pair: pair[1])
        return {tile: {"ratio": ratio, "seconds": ratio} for tile, ratio in ratios}

    monkeypatch.setattr(tuning, "_race", race)
    assert tuning._search(dict.fromkeys(["present", *"abcd"]))[0] == ["b"]


def test_a_stalled_round_leaves_a_ratio_within_its_quartiles():
    race = Race([Contender(name, lambda: None) for name in ("ours", "theirs")])
    race.times = {"ours": [10, *[1] * 19], "theirs": [1.25 + i / 1000 for i in range(20)]}
    race.peaks = dict.fromkeys(race.peaks, (1,))
    _, row = race.rows()
    assert row["spread"][0] <= row["ratio"] <= row["spread"][1]


@pytest.mark.parametrize("real", [False, True])
def test_windows_of_sales(real, request):
    sales = Sales(request.getfixturevalue("data_dir") if real else None)
    config = shmoe.SwitchHurdleConfig(**sales.inputs())
    batch = sales.batch(config, 200)
    assert (sales.source == "M5 sales", len(sales.sales) == 30490) == (real, real)
    assert 0.3 < (batch.target == 0).float().mean() < 0.8
    assert shmoe.SwitchHurdle(config).predict(batch).mean.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        pytest.param("check", "finds no GPU", marks=pytest.mark.skipif(CUDA, reason="it has one")),
        ("check --rehearse --data .", "sales_train"),
        ("tune --rehearse --shape 100,64,4,1", "multiples of 16"),
    ],
)
def test_a_run_that_cannot_start_says_why(arguments, message, tmp_path):
    command = [sys.executable, "-m", "benchmarks.gpu", *arguments.split(), "--out", tmp_path / "a"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("days", "cell", "cause"),
    [(83, "1", "84 days"), *((90, cell, "no count") for cell in ("", "inf", "-1", "0.5"))],
)
def test_a_bad_file_of_sales_is_refused_by_name(days, cell, cause, tmp_path):
    header = ",".join(f"d_{day + 1}" for day in range(days))
    text = f"dept_id,{header}\nFOODS_1,{'0,' * (days - 1)}{cell}\n"
    (tmp_path / "sales_train_evaluation.csv").write_text(text)
    with pytest.raises(ValueError, match=f"sales_train_evaluation.csv .*{cause}"):
        Sales(tmp_path)
