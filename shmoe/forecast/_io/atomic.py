"""Writes that either finish or leave the old file as it was."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from shmoe.errors import InputError


def descriptor_of(path: str | Path) -> int | None:
    """The open file that a name like /dev/stdout stands for."""
    names = {"/dev/stdout": 1, "/dev/stderr": 2}
    match = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name := os.path.abspath(path))
    return int(match[1]) if match else names.get(name)


def check_writable(path: str | Path) -> None:
    """Lets a long run fail at its start rather than at its end."""
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        target = Path(os.path.realpath(path))  # of a link, which may dangle
        if not target.parent.is_dir():
            folder = target.parent if Path(path).is_symlink() else Path(path).parent
            raise InputError(f"cannot write {path}: the folder {folder} does not exist") from None
        places = [target.parent]
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another name") from None
    else:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder, but a file name is needed")
        is_replaced = Path(path).is_file() and descriptor_of(path) is None
        places = [Path(path), *[Path(path).resolve().parent] * is_replaced]
    if not all(os.access(place, os.W_OK) for place in places):
        raise InputError(f"cannot write {path}: permission denied")


@contextmanager
def _appending(descriptor: int) -> Iterator[Path]:
    """Opening its name anew would empty a file that the shell has opened to append to."""
    with tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder) / "draft")
        with draft.open("rb") as source, open(descriptor, "wb", closefd=False) as stream:
            shutil.copyfileobj(source, stream)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yields a file to fill, which takes the place of `path` if the block succeeds."""
    check_writable(path)
    if (descriptor := descriptor_of(path)) is not None:
        with _appending(descriptor) as draft:
            yield draft
        return
    if Path(path).exists() and not Path(path).is_file():  # a pipe or device cannot be replaced
        yield Path(path)
        return
    path = Path(path).resolve()
    draft = path.with_name(f".{secrets.token_hex(4)}.{path.name[-32:]}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def locked(path: str | Path) -> filelock.BaseFileLock:
    """One process at a time holds it for that file."""
    check_writable(path)
    path = Path(path).resolve()
    return filelock.SoftFileLock(path.with_name(f".{path.name[-32:]}.lock"), timeout=60)
