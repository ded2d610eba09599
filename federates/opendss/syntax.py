"""Slips in a line that OpenDSS would misread or crash on, and names that it has dropped."""

import re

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


def with_current_names(line: str) -> str:
    """The line, with the properties of OpenDSS 8 and before under their names of today."""
    lowered = line.lower()
    if not any(name in lowered for name in _RENAMED):
        return line
    return _OLD_NAME.sub(lambda old: f"{_RENAMED[old[1].lower()]}={old[2] or ''}", line)
