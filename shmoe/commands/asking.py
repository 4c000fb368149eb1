"""Settles what a file leaves open: by asking on a terminal, and else by suggesting one command."""

from __future__ import annotations

import argparse
import contextlib
import copy
import io
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from shmoe.errors import InputError
from shmoe.forecast._io.report import Question, Unsettled
from shmoe.forecast._model import distributed

Result = TypeVar("Result")
Add = Callable[[argparse.ArgumentParser], None]
MOST_ROUNDS = 4  # an answer may bring up another question


def command_line(args: argparse.Namespace, flags: Sequence[str]) -> str:
    return shlex.join(["shmoe", *getattr(args, "argv", ["forecast", "..."]), *flags])


def _with_flags(args: argparse.Namespace, add: Add, flags: Sequence[str]) -> argparse.Namespace:
    add(parser := argparse.ArgumentParser("shmoe forecast", usage=argparse.SUPPRESS))
    result = parser.parse_args(flags, copy.copy(args))
    result.sales = args.sales
    return result


def _tell(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def _columns(unsettled: Unsettled) -> list[str]:
    title = ["Its columns, the role proposed for each, and a few values:"] * bool(unsettled.columns)
    return [*title, *(f"  {line}" for line in unsettled.columns)]


def _answer(question: Question, args: argparse.Namespace, add: Add) -> Sequence[str]:
    """A choice's number, other flags, or another value for the first choice's flag."""
    choices = [question.flags, *question.others]
    _tell(question, *(f"  {i}. {shlex.join(flags)}" for i, flags in enumerate(choices, 1)))
    while True:
        print("A number, a column or value, or flags [1]: ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.readline()):
            raise InputError("no answer was given")
        text = line.strip() or "1"
        if text.isdecimal() and 1 <= int(text) <= len(choices):
            return choices[int(text) - 1]
        flag = next((flags[0] for flags in choices if len(flags) > 1), None)
        with contextlib.suppress(ValueError, SystemExit):  # argparse has said what is wrong
            flags = shlex.split(text) if text.startswith("--") or not flag else [flag, text]
            _with_flags(args, add, flags)
            return flags


def _checked(
    args: argparse.Namespace,
    add: Add,
    read: Callable[[argparse.Namespace], object],
    first: Unsettled,
) -> InputError:
    """The same questions, with flags that have been seen to read the file, or with none."""
    flags, lines = list(first.flags), [str(first)]
    for _ in range(MOST_ROUNDS):
        try:
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                read(_with_flags(args, add, flags))
        except Unsettled as more:
            flags += more.flags
            lines.append(f"- then, {more}")
        except InputError as error:
            lines += [] if "read that way" in lines[0] else [f"- read that way, {error}"]
            break
        else:
            settled = Unsettled("\n".join([*lines, *_columns(first)]))
            settled.flags = tuple(flags)
            return settled
    return InputError("\n".join([*lines, *_columns(first)]))


def settled(
    args: argparse.Namespace,
    add: Add,
    read: Callable[[argparse.Namespace], Result],
    check: Callable[[Result], None],
) -> tuple[argparse.Namespace, Result]:
    """`read`'s result, and the arguments that gave it. `check` refuses a suggestion's result if it
    makes no sense."""
    flags: list[str] = []
    can_ask = all(s and s.isatty() for s in (sys.stdin, sys.stderr)) and distributed.is_alone()
    while True:
        own = _with_flags(args, add, flags) if flags else args
        try:
            result = read(own)
        except Unsettled as unsettled:
            if not can_ask:
                raise _checked(own, add, lambda a: check(read(a)), unsettled) from None
            _tell(*_columns(unsettled))
            for question in unsettled.questions:
                flags += _answer(question, own, add)
            _tell("To repeat these answers, run:", f"  {command_line(args, flags)}")
        else:
            return own, result
