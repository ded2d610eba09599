"""Slips in a line that OpenDSS would misread or crash on, and names that it has dropped."""

import re
from collections.abc import Iterator

QUOTED = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\})"""
_LISTED_POINTS = re.compile(rf"\b([pq]?mult)\s*=\s*({QUOTED})", re.IGNORECASE)
_FUSE_ACTION = re.compile(r"""\bact\w*\s*=\s*["'(\[]?([cot])\w*["')\]]?""", re.IGNORECASE)
# OpenDSS takes these counts unchecked, and then brings the whole process down.
_NO_COUNT = re.compile(r"\b(winding|tapwinding|npts)\s*=\s*(0|-\d+)(?![\d.])", re.IGNORECASE)
_PHASES = re.compile(r"\bphases\s*=\s*(\d+)", re.IGNORECASE)
_DEVICE = re.compile(r"\S+\s+(object\s*=\s*)?\W?(load|pvsystem|generator|storage)\.", re.IGNORECASE)
# OpenDSS would give the digits after the comma to the next property.
_DECIMAL_COMMA = re.compile(r"\s(?!bus)[%\w]+=-?\d+,\d+(?=\s|$)", re.IGNORECASE)
_NAN = re.compile(r"\s(?!bus)[%\w]+\s*=\s*-?nan(?=[\s,]|$)", re.IGNORECASE)
_RENAMED = {
    "kvarlimit": "kvarMax",
    "pctpmpp": "%Pmpp",
    "vv_refreactivepower": "RefReactivePower",
}
_OLD_NAME = re.compile(
    rf"(?<=[\s.,~])({'|'.join(_RENAMED)})\s*=(?:\s*(varmax|varaval)_\w+)?", re.IGNORECASE
)


def slip(line: str) -> tuple[str, str] | None:
    """The problem of a line that defines something, and its cure."""
    lowered = line.lower()
    if ("xycurve" in lowered or "winding" in lowered) and (count := _NO_COUNT.search(line)):
        return f"{count[1]} is {count[2]}", "Count from 1."
    if _DEVICE.match(line) and (count := _PHASES.search(line)) and float(count[1]) > 3:
        return f"phases is {count[1]}", "Give 1, 2 or 3; a neutral is no phase."
    if "," in line and (found := _DECIMAL_COMMA.search(line)):
        cure = "Write a point; if they are two values, put a space after the comma."
        return f"{found[0].strip()} seems to have a decimal comma", cure
    if "nan" in lowered and (found := _NAN.search(line)):
        return f"{found[0].strip()} has no value", "Give one, or leave the property out."
    return None


def miscounts(line: str, points: int) -> Iterator[str]:
    """Notices for a line that lists more or fewer values than its load shape has points."""
    for key, values in _LISTED_POINTS.findall(line):
        count = len(values[1:-1].replace(",", " ").split())
        if "=" not in values and 0 < points != count:
            outcome = "the rest play as 0" if count < points else "the rest are not played"
            yield f"npts is {points} and {key} lists {count} values; {outcome}"


def with_fuse_states(line: str) -> str:
    """A fuse's `action` as its `state`: OpenDSS writes an action past the end of its memory."""
    return _FUSE_ACTION.sub(
        lambda old: f"state=[{3 * ('closed ' if old[1].lower() == 'c' else 'open ')}]", line
    )


def with_current_names(line: str) -> str:
    """The line, with the properties of OpenDSS 8 and before under their names of today."""
    lowered = line.lower()
    if not any(name in lowered for name in _RENAMED):
        return line
    return _OLD_NAME.sub(lambda old: f"{_RENAMED[old[1].lower()]}={old[2] or ''}", line)
