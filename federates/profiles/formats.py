"""Opens a profile's file in the format that its content or its name shows."""

import datetime as dt
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...solver.errors import InputError
from ..text import decode_text, read_bytes
from .clock import parse_zone
from .delimited import read_delimited
from .loadshapes import defines_load_shapes, read_load_shapes
from .table import Table, check_size

_BINARY_SHAPES = {".sng": "<f4", ".dbl": "<f8"}
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def open_table(path: Path, decimal: str | None = None) -> Table:
    """Read Parquet, delimited text, or OpenDSS's load shapes."""
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _read_parquet(path, data)
    if kind := _BINARY_SHAPES.get(path.suffix.lower()):
        size = np.dtype(kind).itemsize
        if len(data) % size:
            problem = f"the file is not a whole number of {size}-byte values"
            raise InputError(path, "", problem, "Check its suffix, or export it again.")
        check_size(path, len(data) // size, 1)
        values = pa.array(np.frombuffer(data, kind))
        return Table(path, [()], len(values), lambda _: values, lambda row: f"value {row + 1}")
    if b"\x00" in data and data.count(0) < len(data) // 50:
        data = data.replace(b"\x00", b"")  # the padding of a logger, not the zeros of UTF-16
    text = decode_text(data, path)
    if defines_load_shapes(text):
        return read_load_shapes(path, text)
    return read_delimited(path, text, decimal)


def _read_parquet(path: Path, data: bytes) -> Table:
    import pyarrow.parquet as pq

    def damaged(error: Exception) -> InputError:
        return InputError(path, "", f"the Parquet file is damaged ({error})", "Export it again.")

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        fields = list(file.schema_arrow)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise damaged(error) from None
    check_size(path, file.metadata.num_rows, len(fields))

    @cache
    def read(index: int) -> Any:
        kind = fields[index].type
        if pa.types.is_nested(kind) or "binary" in str(kind):
            return pa.nulls(file.metadata.num_rows, pa.string())
        try:
            column = file.read([fields[index].name], use_threads=False).column(0).combine_chunks()
            if pa.types.is_timestamp(kind) and kind.tz:
                return _with_offsets(column)
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            raise damaged(error) from None
        if pa.types.is_duration(kind):
            return pa.array(column.cast(pa.int64()).to_numpy(False) / _PER_SECOND[kind.unit])
        return column

    labels = [("elapsed_s" if pa.types.is_duration(f.type) else f.name,) for f in fields]
    return Table(path, labels, file.metadata.num_rows, read, lambda row: f"row {row + 1}")


def _with_offsets(column: Any) -> Any:
    """Zoned timestamps as text, each with the offset of its local clock.

    Arrow's own zones abort a process that imported HELICS first, whose ZeroMQ brings a second copy
    of the C++ locales.
    """
    zone, unit = parse_zone(column.type.tz), column.type.unit
    ticks, per_second = column.cast(pa.int64()), int(_PER_SECOND[unit])
    quarters = pc.fill_null(ticks, 0).to_numpy() // (900 * per_second)  # clocks change only at one
    distinct, which = np.unique(quarters, return_inverse=True)
    moments = [dt.datetime.fromtimestamp(900 * quarter, zone) for quarter in distinct.tolist()]
    minutes = np.array([(at.utcoffset() or dt.timedelta()).total_seconds() // 60 for at in moments])
    local = pc.add(ticks, minutes.astype(np.int64)[which] * 60 * per_second)
    offsets = pa.array([f"{at:%z}"[:5] for at in moments]).take(which)
    return pc.binary_join_element_wise(
        local.cast(pa.timestamp(unit)).cast(pa.string()), offsets, ""
    )
