"""OpenDSS's load shapes: binary files, and scripts such as ``New LoadShape.day mult=(...)``."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from ....solver.errors import InputError
from .table import Format, Table, check_size

BINARY_SHAPES = {".sng": "<f4", ".dbl": "<f8"}

_SHAPE = re.compile(r"""(?im)^[ \t]*new[ \t]+(?:object=)?["']?loadshape\.([^\s"']+)(.*)""")
_PROPERTY = re.compile(r"""(\w+)\s*=\s*(\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|"[^"]*"|'[^']*'|\S+)""")
_SECONDS = {"interval": 3600.0, "minterval": 60.0, "sinterval": 1.0}


def defines_load_shapes(text: str) -> bool:
    return _SHAPE.search(text[:100_000]) is not None


def read_load_shapes(path: Path, text: str) -> Table:
    """A column for each shape. As in OpenDSS, the last value is also the one at time 0."""
    script = re.sub(r"(?s:/\*.*?\*/)|(?:!|//).*", "", text)
    script = re.sub(r"(?i)\n\s*(?:~|more\b)", " ", script)
    shapes = {name: _points(path, name, body) for name, body in _SHAPE.findall(script)}
    times = next(iter(shapes.values()))[0] if shapes else []
    check_size(path, len(times), len(shapes))
    if any(other != times for other, _ in shapes.values()):
        problem = "the load shapes have different times"
        raise InputError(path, "", problem, "Put the one you want in a file of its own.")
    columns = [pa.array(times), *(pa.array(values) for _, values in shapes.values())]
    labels = [("time_s",), *((name,) for name in shapes)]
    script_format = Format("OpenDSS load shapes")
    return Table(path, labels, len(times), columns.__getitem__, "point {}".format, script_format)


def read_binary_shape(path: Path, data: bytes) -> Table:
    """Bare values of single or double precision, as the file's suffix says."""
    kind = np.dtype(BINARY_SHAPES[path.suffix.lower()])
    if len(data) % kind.itemsize:
        problem = f"the file is not a whole number of {kind.itemsize}-byte values"
        raise InputError(path, "", problem, "Check its suffix, or export it again.")
    return Table.of(path, [((), np.frombuffer(data, kind))], Format("OpenDSS binary load shape"))


def _points(path: Path, name: str, body: str) -> tuple[list[float], list[str]]:
    given = {key.lower(): value.strip("()[]{}\"' ") for key, value in _PROPERTY.findall(body)}
    listed = given.get("mult") or given.get("pmult", "")
    if not listed or "=" in listed:
        problem = "its values are not listed in this file"
        raise InputError(path, f"LoadShape.{name}", problem, "Name the file that holds them.")
    values = listed.replace(",", " ").split()
    try:
        values = values[: int(given.get("npts", len(values)))]
        steps = [float(given[key]) * _SECONDS[key] for key in given if key in _SECONDS]
        if "hour" in given:
            times = np.array(given["hour"].replace(",", " ").split(), float)[: len(values)] * 3600
        else:
            times = (steps[-1] if steps else 3600.0) * np.arange(1, len(values) + 1)
        if given.get("action", "").lower().startswith("n"):
            numbers = np.array(values, float)
            values = [str(number) for number in numbers / (np.abs(numbers).max() or 1.0)]
    except ValueError as error:
        raise InputError(path, f"LoadShape.{name}", str(error), "Write numbers.") from None
    if len(times) != len(values) or not values:
        problem = f"it has {len(times)} hours and {len(values)} values"
        raise InputError(path, f"LoadShape.{name}", problem, "Give an hour for each value.")
    if times[0] > 0:
        return [0.0, *times.tolist()], [values[-1], *values]
    return times.tolist(), values
