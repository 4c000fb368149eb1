"""Runs stages one after another, so that a crash or a time-out loses only the rest of one."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Row = dict[str, Any]
GOOD = ("ok", "skipped")


class Run(NamedTuple):
    out: Path
    data: Path | None
    rehearse: bool
    stamp: Row  # the start, the card and the versions, which each row repeats

    @property
    def results(self) -> Path:
        return self.out / "results.jsonl"

    @property
    def log(self) -> Path:
        return self.out / "log.txt"

    def write(self, stage: str, row: Row) -> None:
        with self.results.open("a", encoding="utf-8") as file:
            print(json.dumps({"stage": stage, **row, "run": self.stamp}), file=file, flush=True)
            os.fsync(file.fileno())

    def rows(self) -> list[Row]:
        """This run's, among those of earlier runs."""
        rows = map(json.loads, self.results.read_bytes().splitlines())
        return [row for row in rows if row["run"] == self.stamp]

    def drop_a_part_row(self) -> None:
        """A stage that was killed as it wrote may have left one."""
        self.results.touch()
        os.truncate(self.results, self.results.read_bytes().rfind(b"\n") + 1)


class Stage(NamedTuple):
    """Its rows may have "ok", which fails it if False, or "skipped" with the reason."""

    name: str
    share: float  # of the run's time, against the other stages'
    rows: Callable[[Run], Iterable[Row]]
    most_seconds: float = float("inf")


def _exit_status(command: Sequence[str], seconds: float, log: Path) -> int | None:
    """None if it ran out of time. Whatever it started ends with it."""
    with log.open("a") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        process = subprocess.Popen(command, start_new_session=True, **streams)
    try:
        return process.wait(seconds)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _verdict(exit_status: int | None, rows: list[Row]) -> str:
    if any(row.get("ok") is False for row in rows):
        return "failed"
    if exit_status != 0:
        return "timed out" if exit_status is None else "crashed"
    return "skipped" if all("skipped" in row for row in rows) else "ok"


def run_all(
    run: Run, stages: Sequence[Stage], seconds: float, command: Callable[[Stage], list[str]]
) -> Iterator[Row]:
    """Each stage's last row. A stage gets its share of the time, and all that earlier ones left."""
    deadline, shares = time.monotonic(), sum(stage.share for stage in stages)
    run.drop_a_part_row()
    for stage in stages:
        start, deadline = time.monotonic(), deadline + seconds * stage.share / shares
        with run.log.open("a") as log:
            print(f"\n== {stage.name}", file=log)
        allowed = min(deadline - start, stage.most_seconds)
        exit_status = _exit_status(command(stage), allowed, run.log)
        run.drop_a_part_row()
        rows = [row for row in run.rows() if row["stage"] == stage.name]
        end = {"verdict": _verdict(exit_status, rows), "exit_status": exit_status}
        run.write(stage.name, end := end | {"took": time.monotonic() - start})
        yield {"stage": stage.name, **end}
