"""Reads a Parquet file."""

from __future__ import annotations

import io

import pandas as pd

from shmoe.errors import InputError
from shmoe.forecast._data.cells import listed
from shmoe.forecast._files.report import Caution

LEAST_CELL_BYTES = 4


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
    for i, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            kind = (
                pa.float64()
                if field.type.scale
                else pa.int64()
                if field.type.precision < 19
                else pa.string()
            )
            # By way of text, which gives the nearest float.
            table = table.set_column(i, field.name, table[i].cast(pa.string()).cast(kind))
    frame = table.to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(frame.index + 1).rename(columns=str)
