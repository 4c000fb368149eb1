"""The `shmoe` command."""

from __future__ import annotations

import argparse
import contextlib
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch

from shmoe import __version__
from shmoe.commands import asking, common, demo, doctor, forecast, m5, pretrain
from shmoe.errors import BackendError, InputError, TrainingDiverged

COMMANDS = {"demo": demo, "forecast": forecast, "m5": m5, "pretrain": pretrain, "doctor": doctor}


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Once, though several results may each have cause for it."""
    if str(message) not in shown:
        shown.add(str(message))
        common.warn(message)


@contextlib.contextmanager
def _ending_cleanly() -> Iterator[None]:
    """SIGTERM unwinds the stack, so that no draft of a file is left behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("shmoe", description="Forecasts of intermittent demand.")
    parser.add_argument("--version", action="version", version=f"shmoe {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        command.add_arguments(
            commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        )
    args = parser.parse_args(argv)
    args.argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), _ending_cleanly():
            warnings.showwarning = partial(_show_warning, set())
            return COMMANDS[args.command].run(args) or 0
    except (InputError, BackendError, TrainingDiverged, OSError) as error:
        print(f"shmoe: error: {error}", file=sys.stderr)
        if flags := getattr(error, "flags", ()):
            line = asking.command_line(args, flags)
            print(f"To take the likeliest reading, run:\n  {line}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        # On the CPU, torch has no class of its own for it.
        is_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not is_memory and "DefaultCPUAllocator" not in str(error):
            raise
        print(f"shmoe: error: this needs more memory than is free. {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("shmoe: interrupted", file=sys.stderr)
        return 130


def as_process() -> int:
    """`main`, for a process that does nothing else."""
    gc.freeze()  # each collection, and several at the exit, would walk all that torch has imported
    return main()
