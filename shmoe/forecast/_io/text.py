"""Decodes a text file, and finds its delimiter."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import itertools
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import IO

import chardet

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed

MAX_BYTES = 2**31
SAMPLE_ROWS = 200
ZIP = b"PK\x03\x04"
# Those that spreadsheets write. A few letters cannot tell them from the rarer ones.
ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "gb18030", "mac-roman"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
    *(f"cp{page}" for page in (*range(1250, 1257), 932, 949, 950, 850)),
]


def _only_member(data: bytes, path: Path) -> IO[bytes] | None:
    """Of a zip archive that is no xlsx file."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", n)]
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise InputError(f"{path} is an OpenDocument file; save it as xlsx or CSV")
    if len(names) != 1:
        raise InputError(f"{path} holds {len(names)} files ({listed(names, 4)}); unpack the sales")
    return archive.open(names[0])


def read_bytes(path: Path) -> bytes:
    """The file's contents, unpacked if it is gzipped or zipped."""
    too_large = InputError(
        f"{path} is larger than the limit of {MAX_BYTES // 2**30} GiB; split it by item"
    )
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    data, unpacked = path.read_bytes(), io.BytesIO()
    is_zip = data.startswith(ZIP)
    if not is_zip and not data.startswith(b"\x1f\x8b"):
        return data
    try:
        packed = _only_member(data, path) if is_zip else gzip.GzipFile(fileobj=io.BytesIO(data))
        if packed is None:
            return data
        with packed as file:
            while chunk := file.read(2**24):
                if unpacked.tell() + unpacked.write(chunk) > MAX_BYTES:
                    raise too_large
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        kind = "zip or xlsx file, and cannot be read" if is_zip else "gzip file"
        raise InputError(f"{path} is a damaged {kind}: {error}; export it again") from error
    return unpacked.getvalue()


def _telling(data: bytes) -> bytes:
    """The cells that are not ASCII. Among a table's digits, the detector errs twice as often."""
    if b"\0" in data[:400] or not (first := re.search(rb"[\x80-\xff]", data)):
        return data[:400]
    start = max(0, first.start() - 100)
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data[start : start + 2**22]))
    return b" ".join(cell for cell in cells if not cell.isascii())


def to_utf8(data: bytes, path: Path, encoding: str | None) -> tuple[bytes, str | None]:
    """The text as UTF-8 with no byte-order mark, and its code page if that had to be guessed."""
    data = data.rstrip(b"\x1a")  # with which DOS ended a file
    found = encoding or chardet.detect(_telling(data), include_encodings=ENCODINGS)["encoding"]
    try:
        text = data.decode(found := found or "utf-8")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"{path} cannot be read as {found} ({error}); name its encoding with --encoding"
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text, xlsx or Parquet file; save it as one")
    is_guess = not encoding and not found.lower().startswith(("utf", "ascii"))
    return text.lstrip("\ufeff").encode(), codecs.lookup(found).name if is_guess else None


def first_rows(data: bytes, delimiter: str) -> list[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return list(itertools.islice(rows, SAMPLE_ROWS))
    except csv.Error:  # a quote that never closes, under this delimiter
        return []


def find_delimiter(data: bytes) -> str:
    """The one that splits the most rows into the same number of cells. `csv.Sniffer` gives up
    on a short file with a title."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in first_rows(data, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    return max("\t;,|", key=agreement)
