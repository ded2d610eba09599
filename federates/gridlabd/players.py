"""Player files, put in the one form that GridLAB-D reads correctly.

It takes a date in any other form, such as 06/01/2024, for a number of seconds, and says nothing.
"""

import re
import unicodedata
from datetime import datetime, timedelta
from pathlib import Path

from ..text import read_text
from .macros import Origin

_ROW = re.compile(r"""["']?([^,;\t"']*)["']?\s*([,;\t])\s*(.*)""")
_RELATIVE = re.compile(r"0|\+?\d+(?:\.\d*)?\s*[smhd]")
_MOMENT = re.compile(
    r"(\d+)[-/.](\d+)[-/.](\d+)(?:[ T]+(\d+)(?::(\d+)(?::(\d+)(?:\.\d*)?)?)?)?\s*([A-Z]{3,4})?"
)
_GROUPED = re.compile(r"[-+]?[\d.]*\d(?:[,'\s][\d.]+)+")
_FIELD_ORDER = {"US": (2, 0, 1), "EURO": (2, 1, 0)}
_DAYLIGHT_SAVING = timedelta(hours=1)


def player_text(path: Path, date_format: str = "ISO") -> str:
    """`date_format` is the model's own `dateformat`, which settles dates that end in the year."""
    rows: list[str] = []
    latest = datetime.min + _DAYLIGHT_SAVING
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        origin, row = Origin(path, number), _ROW.fullmatch(line)
        heading = not rows and not re.match(r"""["']?[+\d]""", line)
        if heading or line.startswith("#") or not line.strip(',;\t" '):
            continue
        if not row:
            raise origin.error(f"{line[:60]!r} is not a time and a value", "Write TIME,VALUE.")
        time, value = row[1].strip(), row[3].rstrip(",; \t").strip('"')
        if row[2] != "," and re.fullmatch(r"[-+]?\d+,\d+", value):
            value = value.replace(",", ".")
        one_cell = row[2] != "," or row[3].startswith('"') or "," not in value
        if one_cell and _GROUPED.fullmatch(value):
            problem = f"GridLAB-D would misread the value {value!r}"
            raise origin.error(problem, "Write it with a decimal point and no other separator.")
        if re.fullmatch(r"[-+]?(nan|inf|infinity)|", value, re.IGNORECASE):
            raise origin.error(f"the value {value!r} is not a number", "Mend or remove the row.")
        if not _RELATIVE.fullmatch(time):
            moment, zone = _moment(time, date_format, origin)
            if moment < latest - _DAYLIGHT_SAVING:
                raise origin.error("this time is before the one above it", "Sort the rows by time.")
            latest, time = moment, f"{moment:%Y-%m-%d %H:%M:%S} {zone}".strip()
        rows.append(f"{time},{value}\n")
    if not rows:
        raise Origin(path, 0).error(
            "this player file has no rows", "Write TIME,VALUE on each line."
        )
    return "".join(rows)


def _moment(text: str, date_format: str, origin: Origin) -> tuple[datetime, str]:
    if found := _MOMENT.fullmatch(text):
        order = (0, 1, 2) if len(found[1]) == 4 else _FIELD_ORDER.get(date_format)
        fields = [int(field or 0) for field in found.groups()[:6]]
        try:
            if order:
                clock = timedelta(hours=fields[3], minutes=fields[4], seconds=fields[5])
                year, month, day = (fields[k] for k in order)
                return datetime(year, month, day) + clock, found[7] or ""
        except (ValueError, OverflowError):
            pass
    cure = "Write it as 2024-06-01 13:30:00, or as +15m after the row above."
    raise origin.error(f"GridLAB-D would misread the time {text[:60]!r}", cure)
