"""The scenario's [sweep] and [hosting] tables."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ...federates.section import Section

MAX_CASES = 100_000


class Hosting(Section):
    """What a fleet may cost, and still count as hosted."""

    max_curtailed_share: float = Field(0.05, ge=0.0, le=1.0)  # of the available energy


def _flattened(table: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{above}{key}.")
        else:
            yield f"{above}{key}", list(value) if isinstance(value, range | tuple) else value


def _lists_by_key(table: object) -> object:
    if not isinstance(table, Mapping):
        return table
    lists: dict[str, list[Any]] = {}
    for key, values in _flattened(table):
        if key in lists:
            raise ValueError(f"{key} is swept twice. Keep one list.")
        if not isinstance(values, list) or not values:
            raise ValueError(f"{key} has no list of values. Write one or more in [ ].")
        lists[key] = values
    if (cases := math.prod(map(len, lists.values()))) > MAX_CASES:
        raise ValueError(
            f"the lists make {cases:,} cases, and the limit is {MAX_CASES:,}."
            " Shorten them, or split the study."
        )
    return lists


SweptLists = Annotated[dict[str, list[Any]], BeforeValidator(_lists_by_key)]
