"""pandas Series and DataFrames where a scenario takes a profile's file.

Each becomes a Parquet file, named by its content, in the user's cache. From there on it is a file
like any other: for the reader, for other processes, for a sweep's workers and in a run's summary.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...solver.errors import InputError

KEPT_DAYS = 30  # since a file was last asked for
KEPT_BYTES = 1e9  # up to this size, older files stay too, so that old runs can be replayed
_BY_DEVICE = ("loads", "inverters")


def with_files(tables: Mapping[str, Any]) -> Mapping[str, Any]:
    """The same tables, with a file in the place of each Series and DataFrame."""
    if "pandas" not in sys.modules:
        return tables
    return {str(key): _stored(value, (str(key),)) for key, value in tables.items()}


def _stored(value: Any, key: tuple[str, ...]) -> Any:
    import pandas as pd

    if isinstance(value, Mapping):
        if isinstance(value.get("data"), pd.Series | pd.DataFrame):
            others = {name: item for name, item in value.items() if name != "data"}
            return {"file": _store(value["data"], key), **others}
        return {name: _stored(item, (*key, str(name))) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_stored(item, (*key, str(number))) for number, item in enumerate(value, 1)]
    is_swept_list = key[0] == "sweep" and not key[-1].isdecimal()
    if not isinstance(value, pd.Series | pd.DataFrame) or is_swept_list:
        return value
    if key[0] not in ("profiles", "forecast", "sweep"):  # such as a row for each [[pv]]
        return value.to_dict("records") if isinstance(value, pd.DataFrame) else value
    file = _store(value, key)
    if key[-1] in _BY_DEVICE and isinstance(value, pd.DataFrame):
        return {str(name): {"file": file, "column": str(name)} for name in value.columns}
    return file


def _store(data: Any, key: tuple[str, ...]) -> str:
    import pyarrow as pa
    import pyarrow.parquet as pq

    place, sink = ".".join(key), pa.BufferOutputStream()
    try:
        table = pa.Table.from_pandas(_with_times(data), preserve_index=False)
        pq.write_table(table.replace_schema_metadata(), sink)
    except (pa.ArrowException, ValueError, TypeError) as error:
        problem = f"this {type(data).__name__} cannot be read ({error.args[0]})"
        cure = "Give each column a name of its own and one type, as `pandas.to_numeric` does."
        raise InputError("scenario", place, problem, cure) from None
    content = sink.getvalue().to_pybytes()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "voltpursuit/profiles")
    name = "".join(letter if letter.isalnum() else "_" for letter in place)[:80]
    path = cache.absolute() / f"{name}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"
    try:
        if not path.is_file() or path.read_bytes() != content:
            cache.mkdir(0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=cache, delete=False) as draft:
                draft.write(content)
            os.replace(draft.name, path)
            _prune(cache)
        with contextlib.suppress(OSError):
            path.touch()
    except OSError as error:
        cure = "Set XDG_CACHE_HOME to a folder that you can write to."
        raise InputError(path, "", f"{place} cannot be stored: {error.strerror}", cure) from None
    return str(path)


def _prune(cache: Path) -> None:
    """Removes the files that were asked for longest ago. Another process may be doing the same."""
    with contextlib.suppress(OSError):
        files = {file: file.stat() for file in cache.glob("*.parquet")}
        size = sum(facts.st_size for facts in files.values())
        for file in sorted(files, key=lambda file: files[file].st_mtime):
            if size <= KEPT_BYTES or time.time() - files[file].st_mtime < KEPT_DAYS * 86400:
                return
            file.unlink(missing_ok=True)
            size -= files[file].st_size


def _with_times(data: Any) -> Any:
    """A frame whose first column is the index, unless that only counts the rows."""
    import pandas as pd

    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    frame, index = data.rename(columns=str), data.index
    if isinstance(index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    elif index.name is None and index.equals(pd.RangeIndex(len(index))):
        return frame
    elif index.name is None and any(map(pd.api.types.is_datetime64_any_dtype, frame.dtypes)):
        return frame  # row numbers that a filter has left
    unnamed = not isinstance(index, pd.MultiIndex) and index.name is None
    return (frame.rename_axis("time") if unnamed else frame).reset_index()
