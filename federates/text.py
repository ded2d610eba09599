"""Text files and names as people really save and type them."""

import codecs
import difflib
import json
import operator
import os
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from pathlib import Path, PureWindowsPath

from ..solver.errors import InputError

MAX_TEXT_BYTES = 256_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "rich text",
}


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Western code page, with "\\n" line ends."""
    return decode_text(read_bytes(path, max_bytes), path)


def decode_text(data: bytes, path: Path) -> str:
    """As `read_text`, for content that was read from `path` already."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(path, "", f"this is {kind}", "Save or unpack it as plain text.")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        problem = f"the {error.encoding.upper()} text is damaged or cut short"
        raise InputError(path, f"byte {error.start}", problem, "Save it again as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")  # DOS ends a file with Ctrl-Z
    text = text.replace("\x00\r", "\r").replace("\x00\n", "\n")  # some editors end a line with one
    if "\x00" in text:
        raise InputError(path, "", "this is not a text file", "Save it as plain text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> bytes:
    """The content of a regular file that is no larger than `max_bytes`."""
    try:
        if path.is_dir():
            raise InputError(path, "", "this is a folder", "Name a file.")
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(path, "", "this is a pipe or a device", "Name a regular file.")
        if size > max_bytes:
            problem = f"the file has {size / 1e6:,.1f} MB, and the limit is {max_bytes / 1e6:g} MB"
            raise InputError(path, "", problem, "Check that it is the right file, or shorten it.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(path, "", "there is no such file", missing_file_cure(path)) from None
    except (OSError, ValueError) as error:
        problem = f"the file cannot be read: {getattr(error, 'strerror', None) or error}"
        raise InputError(path, "", problem, "Check its path and permissions.") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        # Without a mark, wide encodings show as a zero in every other byte of plain letters.
        even, odd = data[:2000:2], data[1:2000:2]
        if odd.count(0) > len(odd) / 2:
            encoding = "utf-32-le" if even.count(0) > len(even) / 3 else "utf-16-le"
        if even.count(0) > len(even) * 0.75:
            encoding = "utf-32-be" if odd.count(0) > len(odd) / 3 else "utf-16-be"
    if encoding != "utf-8":
        return data.decode(encoding)
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:  # a code page, or UTF-8 with letters pasted in from one
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


# Set within a sweep, which notes the files of a study and finds their copies on its workers.
FINDER: ContextVar[Callable[[Path, str], Path]] = ContextVar("finder")


def find_file(base: Path, name: str) -> Path:
    """The file that `name` means, seen from `base`. Every file that a user names is found so."""
    return FINDER.get(search_disk)(base, name)


def search_disk(base: Path, name: str) -> Path:
    """`find_file` on this machine.

    Backslashes separate folders, and letter case is ignored where no name matches exactly. Of a
    path from another machine, such as ``C:\\study\\data\\sun.csv``, the longest tail that exists
    under `base` is taken. When nothing is found the result does not exist: the caller reports it.
    """
    name = os.path.expanduser(name.strip())
    if os.path.exists(base / name):
        return base / name
    written = Path(name.replace("\\", "/"))
    parts = written.parts
    foreign = bool(PureWindowsPath(name).drive) and os.name != "nt"
    for first in range(len(parts) if foreign else 1):
        found = _walk(base, parts[first:])
        if os.path.exists(found):
            return found
    return written if foreign else _walk(base, parts)


def _walk(path: Path, parts: Iterable[str]) -> Path:
    for part in parts:
        if not os.path.exists(path / part):
            alike = [name for name in _names_in(path) if _folded(name) == _folded(part)]
            if len(alike) > 1:
                problem = f"the name could mean {' or '.join(alike)}"
                raise InputError(path / part, "", problem, "Write it in the right letter case.")
            part = alike[0] if alike else part
        path = path / part
    return path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()  # macOS stores accents apart


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []


def missing_file_cure(path: Path) -> str:
    """What to do about a file that does not exist, naming any like it in the same folder."""
    return did_you_mean(path.name, _names_in(path.parent)) or "Check the path."


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def quoted(text: str) -> str:
    """Text as a scenario writes it."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1, gap: int = 3) -> list[str]:
    """A table as lines, with the first columns aligned left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = [str.ljust if column < text_columns else str.rjust for column in range(len(widths))]
    cells = (map(operator.call, sides, row, widths) for row in rows)
    return [(" " * gap).join(row).rstrip() for row in cells]


def nearest(word: str, choices: Iterable[str], count: int = 3) -> list[str]:
    """The choices that look most like `word`, best first; empty when none is close."""
    spelt = {choice.casefold(): choice for choice in choices}
    word = word.casefold()[:200]
    close = difflib.get_close_matches(word, spelt, count, cutoff=0.6)
    if len(word) > 2:
        close += [name for name in spelt if word in name and name not in close]
    return [spelt[name] for name in close[:count]]


def did_you_mean(word: str, choices: Iterable[str], count: int = 3) -> str:
    """A question that names the nearest choices, or "" when none is close."""
    close = nearest(word, choices, count)
    return f"Did you mean {' or '.join(map(repr, close))}?" if close else ""
