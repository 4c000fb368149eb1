"""What the training commands share."""

from __future__ import annotations

import argparse
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._io.atomic import check_writable
from shmoe.forecast._model import distributed
from shmoe.forecast._reading.dates import FLAGS
from shmoe.forecast.settings import Settings
from shmoe.ops import backends


def add_training_arguments(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("training")
    group.add_argument("--steps", type=int, dest="max_steps", metavar="N", help="training steps")
    group.add_argument("--seed", type=int, metavar="S", help="default: 0")
    group.add_argument("--backend", choices=backends.NAMES, help="default: auto")
    group.add_argument("--device", help="default: cuda if there is one, else cpu")
    return group


def add_spelling_arguments(group: Any) -> None:
    """The flags that settle what a file leaves ambiguous."""
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    orders = group.add_mutually_exclusive_group()
    for order, flag in FLAGS.items():
        meaning = f"dates like 01/02/03 are {'/'.join(order)}"
        orders.add_argument(
            flag, dest="date_order", action="store_const", const=order, help=meaning
        )


def with_arguments(settings: Settings, args: argparse.Namespace, **changes: Any) -> Settings:
    """Applies each flag that was given and is named like a setting."""
    given = {k: v for k, v in vars(args).items() if k in settings.as_given() and v is not None}
    return settings.replace(**{**given, **changes})


def name_and_file(text: str) -> tuple[str, str]:
    """Of COLUMN or COLUMN=FILE. A header may itself hold an equals sign."""
    splits = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "="]
    found = [pair for pair in splits if os.path.exists(pair[1])]
    found = found or [pair for pair in splits if re.search(r"\.[a-zA-Z]{2,7}$", pair[1])]
    return found[0] if found else (text, "")


def number_or_column(text: str) -> float | str:
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def check_outputs(outputs: list[str | None], inputs: Iterable[str | Path | None]) -> None:
    used = {Path(path).resolve() for path in inputs if path}
    for path in filter(None, outputs):
        check_writable(path)
        if Path(path).resolve() in used:
            raise InputError(f"{path} is named twice, and would be overwritten")
        used.add(Path(path).resolve())


def say(*lines: object) -> None:
    if distributed.is_main():
        encoding = sys.stdout.encoding or "utf-8"
        text = "\n".join(map(str, lines)).encode(encoding, "backslashreplace").decode(encoding)
        print(text, flush=True)


def warn(*lines: object) -> None:
    """On stderr, apart from the summary."""
    if distributed.is_main():
        for line in lines:
            print(f"shmoe: warning: {line}", file=sys.stderr, flush=True)


def describe_backend(settings: Settings) -> str:
    device = distributed.pick_device(settings.device)
    return f"backend: {backends.describe(backends.resolve(settings.backend, device))} on {device}"


def format_scores(scores: pd.DataFrame) -> str:
    return str(scores.to_string(float_format="{:.3f}".format, na_rep="-"))
