"""Parquet files, whose columns are read only when asked for."""

import datetime as dt
from functools import cache
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....solver.errors import InputError
from .table import Format, Table, check_size

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def read_parquet(path: Path, data: bytes) -> Table:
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
        except (pa.ArrowException, OSError, ValueError, KeyError, OverflowError) as error:
            raise damaged(error) from None
        if pa.types.is_duration(kind):
            return pa.array(column.cast(pa.int64()).to_numpy(False) / _PER_SECOND[kind.unit])
        return column

    labels = [("elapsed_s" if pa.types.is_duration(f.type) else f.name,) for f in fields]
    rows = file.metadata.num_rows
    return Table(path, labels, rows, read, lambda row: f"row {row + 1}", Format("Parquet"))


def _with_offsets(column: Any) -> Any:
    """Zoned timestamps as text, each with the offset of its local clock.

    Arrow's own zones abort a process that imported HELICS first, whose ZeroMQ brings a second copy
    of the C++ locales.
    """
    name, unit = column.type.tz, column.type.unit
    zone = dt.datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)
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
