"""How SunSpec lays a value out in 16-bit registers: raw × 10^SF, high word first."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["uint16", "int16", "uint32", "int32", "float32"]

MOST_EXPONENT = 10  # of a scale factor, either way
TEXT_REGISTERS = 16
# How each kind is packed, and the registers that say "not implemented".
_KINDS: dict[Kind, tuple[str, tuple[int, ...]]] = {
    "uint16": (">H", (0xFFFF,)),
    "int16": (">h", (0x8000,)),
    "uint32": (">I", (0xFFFF, 0xFFFF)),
    "int32": (">i", (0x8000, 0x0000)),
    "float32": (">f", (0x7FC0, 0x0000)),
}


class Point(NamedTuple):
    """`at` and `scale`, the place of its scale factor, count from the model's ID register."""

    at: int
    kind: Kind = "uint16"
    scale: int | None = None

    @property
    def size(self) -> int:
        return len(_KINDS[self.kind][1])

    @property
    def absent(self) -> tuple[int, ...]:
        return _KINDS[self.kind][1]


@dataclass(frozen=True, eq=False)
class Block:
    """The registers of one model, from its ID on. A point that it lacks reads NaN."""

    points: Mapping[str, Point]
    words: Sequence[int]
    low_word_first: bool = False

    def __getitem__(self, name: str) -> float:
        point = self.points.get(name)
        if point is None:
            return math.nan
        raw, exponent = self._raw(point), self._exponent(point)
        return raw * math.pow(10, exponent) if exponent >= 0 else raw / math.pow(10, -exponent)

    def first(self, *names: str) -> float:
        """The first of these points that has a value."""
        return next((value for name in names if not math.isnan(value := self[name])), math.nan)

    def step(self, name: str) -> float:
        """What one count of a point stands for."""
        return math.pow(10, self._exponent(self.points[name]))

    def scale_factors(self) -> tuple[int, ...]:
        places = sorted({point.scale for point in self.points.values() if point.scale})
        return tuple(self.words[at] for at in places if at < len(self.words))

    def encode(self, name: str, value: float) -> tuple[int, ...]:
        """The registers for a value at the present scale. ValueError if it does not fit."""
        point = self.points[name]
        layout, raw = _KINDS[point.kind][0], value / self.step(name)
        try:
            packed = struct.pack(layout, raw if point.kind == "float32" else round(raw))
        except (struct.error, OverflowError, ValueError):
            packed = b""
        words = struct.unpack(f">{len(packed) // 2}H", packed)
        if words in ((), point.absent):
            raise ValueError(f"{name} cannot hold {value:g}")
        return words[::-1] if self.low_word_first else words

    def _raw(self, point: Point) -> float:
        layout, absent = _KINDS[point.kind]
        if len(absent) == 1 and point.at < len(self.words):  # most points, by a quicker way
            word = self.words[point.at]
            return math.nan if word == absent[0] else signed(word) if layout == ">h" else word
        words = tuple(self.words[point.at : point.at + len(absent)])
        if self.low_word_first:
            words = words[::-1]
        if len(words) < len(absent) or words == absent:
            return math.nan
        (raw,) = struct.unpack(layout, struct.pack(f">{len(words)}H", *words))
        return float(raw) if math.isfinite(raw) else math.nan

    def _exponent(self, point: Point) -> float:
        if point.scale is None:
            return 0.0
        exponent = signed(self.words[point.scale]) if point.scale < len(self.words) else math.nan
        return exponent if abs(exponent) <= MOST_EXPONENT else math.nan


def signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word


def decode_text(words: Sequence[int]) -> str:
    """A device's text, with nothing in it that could steer a terminal."""
    raw = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0].rstrip(b"\xff")
    return "".join(c if c.isprintable() else "?" for c in raw.decode(errors="replace")).strip()


def encode_text(text: str) -> tuple[int, ...]:
    raw = text.encode()[: 2 * TEXT_REGISTERS].decode(errors="ignore").encode()
    return struct.unpack(f">{TEXT_REGISTERS}H", raw.ljust(2 * TEXT_REGISTERS, b"\0"))
