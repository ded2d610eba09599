"""Numbers as peers write them into string topics."""

import cmath
import json
import math
import re
from typing import Any, TypeAlias

# One number, several in order, or several by name.
Value: TypeAlias = complex | list[complex] | dict[str, complex]

UNREADABLE = complex(math.nan, math.nan)
_STATES = dict.fromkeys(("closed", "on", "true", "good"), 1.0)
_STATES |= dict.fromkeys(("open", "off", "false", "blown"), 0.0)
_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
# "5", "3+4j", and GridLAB-D's polar forms "2400-120d" and "2400-2.09r", each with or without a unit
_NUMBER = re.compile(rf"([+-]?{_REAL})(?:\s*([+-])\s*({_REAL})([ijdr]))?(?:\s+([^\d\s,+-]\S*))?")


def parse_number(text: str) -> tuple[complex, str]:
    """A real or complex number or a switch's state, and the unit written after it."""
    text = text.strip().strip("()")
    if text.lower() in _STATES:
        return _STATES[text.lower()], ""
    if text.endswith("j") and re.fullmatch(rf"[+-]?{_REAL}j", text):  # as Python writes it
        return complex(text), ""
    found = _NUMBER.fullmatch(text)
    if found is None:
        return UNREADABLE, ""
    first, sign, digits, form, unit = found.groups("")
    second = float(sign + digits) if form else 0.0
    if not math.isfinite(float(first) + second):
        return UNREADABLE, ""
    if form in ("d", "r"):
        return cmath.rect(float(first), math.radians(second) if form == "d" else second), unit
    return (complex(float(first), second) if form else float(first)), unit


def parse_text(text: str) -> tuple[Value, set[str]]:
    """A number, a JSON list, or a JSON object of names or of `ids` and `values`; and their units.

    What cannot be read is NaN.
    """
    units: set[str] = set()

    def number(item: Any) -> complex:
        if isinstance(item, str):
            value, unit = parse_number(item)
            units.update([unit] if unit else [])
            return value
        if isinstance(item, list) and len(item) == 2:
            return complex(*item) if all(isinstance(x, float) for x in item) else UNREADABLE
        return float(item) if isinstance(item, float | bool) else UNREADABLE

    try:
        data = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        data = text
    if isinstance(data, dict):
        ids, values = data.get("ids"), data.get("values")
        if isinstance(ids, list) and isinstance(values, list):
            if len(ids) != len(values):
                return UNREADABLE, units
            data = dict(zip(map(str, ids), values, strict=True))
        return {name.casefold(): number(item) for name, item in data.items()}, units
    return ([number(item) for item in data] if isinstance(data, list) else number(data)), units
