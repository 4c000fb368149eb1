"""Reads a Parquet file."""

from __future__ import annotations

import io

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._io.report import Caution

LEAST_CELL_BYTES = 4


def _exactly(column: pd.Series) -> pd.Series:
    """Bytes and whole decimals, which may be ids, as text. Other decimals as the nearest floats."""
    column = column.astype("category")
    values = list(column.cat.categories)
    if all(isinstance(value, bytes) for value in values):
        texts = [value.decode(errors="replace") for value in values]
        is_text = all(text.isprintable() and "\ufffd" not in text for text in texts)
        return column.cat.rename_categories(texts if is_text else [v.hex() for v in values])
    if all(value == int(value) for value in values):
        return column.cat.rename_categories([str(int(value)) for value in values])
    return column.astype(object).astype(float)


def read(data: bytes, notes: list[str], most_bytes: int) -> pd.DataFrame:
    """Text becomes categories, so a long one that repeats is held once."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(data))
    about, schema = file.metadata, file.schema_arrow
    flat = [field for field in schema if not pa.types.is_nested(field.type)]
    texts = [f.name for f in flat if pa.types.is_string(f.type) or pa.types.is_large_string(f.type)]
    widths = (
        f.type.bit_width // 8 if pa.types.is_primitive(f.type) else LEAST_CELL_BYTES for f in flat
    )
    pages = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    if max(pages, about.num_rows * sum(widths)) > most_bytes:
        raise InputError(
            f"it unpacks to more than the limit of {most_bytes // 2**30} GiB; split it, or keep "
            "fewer columns"
        )
    if nested := [field.name for field in schema if field not in flat]:
        notes.append(Caution(f"not used, as they hold lists or records: {listed(nested)}"))
    table = pq.ParquetFile(io.BytesIO(data), read_dictionary=texts).read([f.name for f in flat])
    frame = table.to_pandas(integer_object_nulls=True)  # floats would merge long ids
    for field in flat:
        if pa.types.is_integer(field.type) and table[field.name].null_count and field.name in frame:
            frame[field.name] = frame[field.name].astype(
                "UInt64" if field.type == "uint64" else "Int64"
            )
        elif pa.types.is_decimal(field.type) or "binary" in str(field.type):
            frame[field.name] = _exactly(frame[field.name])
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(frame.index + 1).rename(columns=str)
