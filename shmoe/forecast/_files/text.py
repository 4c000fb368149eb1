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

import charset_normalizer

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed

MAX_BYTES = 2**31
SAMPLE_ROWS = 200
ZIP = b"PK\x03\x04"
MARKS = {  # UTF-32 first, since its mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932, 949, 950, 850)
]
CODE_PAGES += ["gb18030", "mac_roman"]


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


def _guess_code_page(data: bytes) -> str | None:
    # Digits and dates say nothing, so the detector sees only the cells that are not ASCII.
    start = max(0, next(re.finditer(rb"[\x80-\xff]", data)).start() - 100)
    cells = dict.fromkeys(re.split(rb"[,;\t\r\n]", data[start : start + 2**22]))
    sample = b" ".join(cell for cell in cells if not cell.isascii())[: 2**16]
    matches = charset_normalizer.from_bytes(sample, cp_isolation=CODE_PAGES, threshold=0.5)
    best = matches.best()
    # On a few accented letters the detector cannot tell Latin code pages apart.
    western = sample.decode("cp1252", errors="replace")
    odd = re.search(r"[^\x00-\x7f]{3}|[a-z][^\x00-\x7fß-ÿœš’–\xa0®™°][a-z]|[\ufffdŽž]", western)
    return "cp1252" if not odd else best.encoding if best else None


def to_utf8(data: bytes, path: Path, encoding: str | None) -> tuple[bytes, str | None]:
    """The text as UTF-8 with no byte-order mark, and the encoding if it had to be guessed."""
    guess = None
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and data[:400].count(0) > len(data[:400]) // 5:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    if encoding is None and not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            text = data.decode(errors="replace")
            broken = text.count("\ufffd")
            if len(text) - len(text.encode("ascii", "ignore")) > 3 * broken:
                line = data.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{path} is UTF-8 but for a stray byte on line {line}; mend that line, or "
                    "name another encoding with --encoding"
                ) from error
            encoding = guess = _guess_code_page(data) or "utf-8"
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"{path} cannot be read as {encoding} ({error}); name its encoding with --encoding"
            ) from error
    if b"\0" in data:
        raise InputError(
            f"{path} holds NUL bytes, so it is not a text, xlsx or Parquet file; save it as one"
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data.rstrip(b"\x1a"), guess


def first_rows(data: bytes, delimiter: str) -> list[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return list(itertools.islice(rows, SAMPLE_ROWS))
    except csv.Error:  # a quote that never closes, under this delimiter
        return []


def find_delimiter(data: bytes) -> str:
    """The one that splits the most rows into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(row) for row in first_rows(data, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    return max("\t;,|", key=agreement)
