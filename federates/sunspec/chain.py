"""Finds a device's SunSpec map, and walks its chain of models."""

from dataclasses import dataclass
from typing import NamedTuple

from .connection import DeviceError, Garbled
from .models import BASES, END, MARKER, MODELS
from .points import Block
from .registers import Refused, Registers

MOST_MODELS = 200
_PUBLISHED = (range(1, 20), range(101, 146), range(160, 161), range(201, 221), range(302, 309))
_PUBLISHED_TOO = (range(401, 405), range(501, 503), range(601, 602), range(701, 810))


class Moved(DeviceError):
    """The map is no longer where it was, as after a restart with new firmware or settings."""


class Entry(NamedTuple):
    model: int
    at: int  # the address of its ID
    length: int


@dataclass(frozen=True, eq=False)
class Chain:
    registers: Registers
    base: int
    entries: tuple[Entry, ...]
    low_word_first: bool

    def find(self, *models: int) -> Entry | None:
        """The first of these models that the device has, and that holds the points we use."""
        for model in models:
            for entry in self.entries:
                if entry.model == model and 2 + entry.length >= MODELS[model].extent:
                    return entry
        return None

    async def read(self, entry: Entry) -> Block:
        """The ID is read along, so that a map that has moved is never misread or written to."""
        model = MODELS[entry.model]
        words = await self.registers.read(entry.at, min(model.extent, 2 + entry.length))
        if words[0] != entry.model:
            raise Moved(f"no longer has model {entry.model} at register {entry.at}")
        return Block(model.points, words, self.low_word_first)


async def walk(registers: Registers, low_word_first: bool = False) -> Chain:
    base, swapped = await _find_base(registers)
    entries: list[Entry] = []
    at = base + len(MARKER)
    model, length = await _header(registers, at)
    while model not in (END, 0):
        if len(entries) == MOST_MODELS:
            raise Garbled(f"has a chain that does not end after {MOST_MODELS} models")
        following = await _header(registers, at + 2 + length)
        usual = MODELS[model].length if model in MODELS else length
        if usual != length and not _is_sure(*following):
            # Some devices state a wrong length, and lay the model out as it should be.
            instead = await _header(registers, at + 2 + usual)
            if _is_sure(*instead):
                length, following = usual, instead
        entries.append(Entry(model, at, length))
        at, (model, length) = at + 2 + length, following
    if not entries:
        raise Garbled("has a SunSpec marker, and no model after it")
    return Chain(registers, base, tuple(entries), low_word_first or swapped)


async def _find_base(registers: Registers) -> tuple[int, bool]:
    """Where the marker is, and whether its two words are swapped."""
    failure: DeviceError | None = None
    for base in BASES:
        try:
            marker = tuple(await registers.read(base, len(MARKER)))
        except Refused as refusal:
            failure = failure if refusal.absent else refusal
            continue
        if marker in (MARKER, MARKER[::-1]):
            return base, marker != MARKER
    raise failure or Garbled("has no SunSpec marker at register 40000, 0 or 50000")


async def _header(registers: Registers, at: int) -> tuple[int, int]:
    """A model's ID and length. Registers that do not exist end the chain as zeros do."""
    try:
        model, length = await registers.read(at, 2)
    except Refused as refusal:
        if not refusal.absent:
            raise
        return 0, 0
    return model, length


def _is_sure(model: int, length: int) -> bool:
    """Whether this is beyond doubt a header, rather than two registers of some model's body."""
    if model in MODELS:
        return abs(length - MODELS[model].length) <= 1
    if model == END:
        return length == 0
    return 0 < length < 1000 and any(model in span for span in (*_PUBLISHED, *_PUBLISHED_TOO))
