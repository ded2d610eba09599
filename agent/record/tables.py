"""The Parquet tables of a run, each a folder of parts that is whole at every instant."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...federates.signals import MEASUREMENTS, vector_elements
from ...solver.errors import InputError
from .files import write_file

PART_BYTES = 512 * 1024  # a part is rewritten with each flush until it holds this much
BACKLOG_BYTES = 32 * 1024 * 1024  # of each table, kept in memory while the disk refuses it

_REAL, _TEXT, _COUNT, _FLAG = pa.float64(), pa.string(), pa.int64(), pa.bool_()


def _schema(**columns: Any) -> Any:
    return pa.schema({"time_s": _REAL, **columns})


SCHEMAS = {
    "setpoints": _schema(inverter=_TEXT, p_kw=_REAL, q_kvar=_REAL, available_kw=_REAL),
    "intervals": _schema(
        status=_TEXT,
        cost=_REAL,
        iterations=_COUNT,
        solve_s=_REAL,
        v_min_pu=_REAL,
        v_max_pu=_REAL,
        available_kw=_REAL,
        curtailed_kw=_REAL,
        model_error_pu=_REAL,
        margin_pu=_REAL,
        fairness_kw=_REAL,
        largest_slack_pu=_REAL,
        fallback=_TEXT,
        cause=_TEXT,
        rejected=_COUNT,
        deadline_missed=_FLAG,
        latency_s=_REAL,
    ),
    "positions": _schema(control=_TEXT, position=_REAL),
    "slacks": _schema(constraint=_TEXT, element=_TEXT, phase=_TEXT, value=_REAL, unit=_TEXT),
    "events": _schema(event=_TEXT, detail=_TEXT),
    "inputs": _schema(
        skipped=_TEXT,
        iteration_limit=_COUNT,
        awaiting_schedule=_FLAG,
        forecast=_TEXT,
        **dict.fromkeys(vector_elements(MEASUREMENTS), pa.list_(_REAL)),
    ),
    "plant": _schema(
        v_min_pu=_REAL,
        v_max_pu=_REAL,
        available_kw=_REAL,
        pv_kw=_REAL,
        pv_kvar=_REAL,
        violation_pu=_REAL,
        tap_operations=_COUNT,
        fallback=_TEXT,
        operations=_COUNT,
        source_kw=_REAL,
        losses_kw=_REAL,
    ),
    "voltages": _schema(voltage_pu=pa.list_(_REAL)),
    "inverters": _schema(inverter=_TEXT, available_kw=_REAL, pv_kw=_REAL, pv_kvar=_REAL),
    "storage": _schema(battery=_TEXT, p_kw=_REAL, q_kvar=_REAL, stored_kwh=_REAL),
}
SCHEMAS["battery_setpoints"] = SCHEMAS["storage"]
SCHEMAS["no_control"] = SCHEMAS["plant"]


def make_table(name: str, **columns: Any) -> Any:
    """A table from its columns. A matrix gives one list for each of its rows."""
    for key, column in columns.items():
        if isinstance(column, np.ndarray) and column.ndim == 2:
            offsets = np.arange(len(column) + 1, dtype=np.int32) * column.shape[1]
            columns[key] = pa.ListArray.from_arrays(offsets, column.ravel())
    return pa.table(columns, SCHEMAS[name])


def per_inverter(name: str, times_s: Any, inverters: Sequence[str], **matrices: Any) -> Any:
    """A table with a row for each time and inverter, or battery."""
    return make_table(
        name,
        time_s=np.repeat(times_s, len(inverters)),
        **{SCHEMAS[name].names[1]: pa.concat_arrays([pa.array(inverters, _TEXT)] * len(times_s))},
        **{key: matrix.ravel() for key, matrix in matrices.items()},
    )


class Parts:
    """Writes one table.

    Rewriting the newest part in place, where appending would leave it without a footer, keeps the
    table readable after a crash and keeps a slow run of weeks from making a file for each flush.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._schema = folder / f"{name}.parquet", SCHEMAS[name]
        self._texts = [field.name for field in self._schema if field.type == _TEXT]
        self._number = 0
        self._written = self._schema.empty_table()  # what the newest part holds
        self._waiting: list[Any] = [self._written]
        self.lost_rows = 0

    def add(self, table: Any) -> None:
        if table.num_rows:
            self._waiting.append(table)

    def write(self) -> None:
        """Raises OSError if the disk refuses. The rows then wait, the newest in preference."""
        if not self._waiting:
            return
        part = pa.concat_tables([self._written, *self._waiting]).combine_chunks()
        sink = pa.BufferOutputStream()
        pq.write_table(part, sink, compression="zstd", use_dictionary=self._texts)
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_file(self._folder / f"part-{self._number:08}.parquet", sink.getvalue())
        except OSError:
            size = sum(table.nbytes for table in self._waiting)
            while size > BACKLOG_BYTES and len(self._waiting) > 1:
                oldest = self._waiting.pop(0)
                size, self.lost_rows = size - oldest.nbytes, self.lost_rows + oldest.num_rows
            raise
        self._waiting, self._written = [], part
        if part.nbytes >= PART_BYTES:
            self._number, self._written = self._number + 1, self._schema.empty_table()


def each_part(folder: Path, name: str, columns: Sequence[str] | None = None) -> Iterator[Any]:
    """The parts of a table, oldest first."""
    path = folder / f"{name}.parquet"
    for part in [path] if path.is_file() else sorted(path.glob("[!._]*.parquet")):
        try:
            # One read, so that a part that is being replaced is seen whole.
            file = pq.ParquetFile(pa.BufferReader(part.read_bytes()))
            yield file.read(columns and list(columns), use_threads=False)
        except (OSError, pa.ArrowException) as error:
            cure = "Restore it, or move it out of the folder to read the rest."
            raise InputError(part, "", f"it cannot be read as Parquet ({error})", cure) from None


def read_parts(folder: Path, name: str, columns: Sequence[str] | None = None) -> Any:
    if name not in SCHEMAS:
        raise ValueError(f"A run has no table {name!r}; it has {', '.join(SCHEMAS)}.")
    empty = SCHEMAS[name].empty_table()
    if unknown := [column for column in columns or () if column not in empty.column_names]:
        known = ", ".join(empty.column_names)
        raise ValueError(f"The table {name!r} has no column {unknown[0]!r}; it has {known}.")
    empty = empty.select(columns) if columns else empty
    return pa.concat_tables([empty, *each_part(folder, name, columns)], promote_options="default")
