"""What a reader has to say. Its notes are plain strings, but for warnings and open questions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from shmoe.errors import InputError


class Caution(str):
    """A note that the user should check."""


class Question(str):
    """Two readings are left. The reader goes on with the one that `flags` choose, so that it can
    ask all its questions at once."""

    flags: tuple[str, ...] = ()
    others: tuple[tuple[str, ...], ...] = ()  # the flags of the other answers


class Unsettled(InputError):
    """With `flags` added, the command takes the likeliest answers."""

    flags: tuple[str, ...] = ()
    questions: tuple[Question, ...] = ()
    columns: tuple[str, ...] = ()  # a line for each, with a few values and its proposed role


def ask(
    notes: list[str] | None, text: str, *flags: str, others: Iterable[tuple[str, ...]] = ()
) -> None:
    """With no `notes` to gather it, the question is an error."""
    if notes is None:
        raise InputError(text)
    question = Question(text)
    question.flags, question.others = flags, tuple(others)
    notes.append(question)


@contextmanager
def asking_once(path: object, notes: list[str]) -> Iterator[None]:
    """Raises the questions that the block leaves. They come before an error, which the reader's
    own answers may have caused."""
    failure = None
    try:
        yield
    except InputError as error:
        if not any(isinstance(note, Question) for note in notes):
            raise
        failure = f"read that way, {error}"
    if questions := [note for note in notes if isinstance(note, Question)]:
        lines = [*questions, *filter(None, [failure])]
        text = lines[0] if len(lines) == 1 else "".join(f"\n- {line}" for line in lines)
        unsettled = Unsettled(f"{path}: {text}".replace(": \n", ":\n"))
        unsettled.flags = tuple(flag for question in questions for flag in question.flags)
        unsettled.questions = tuple(questions)
        raise unsettled
