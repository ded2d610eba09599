"""The tables of a sweep: a row for each case, and the hosting capacity that follows from them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from ..record.files import write_file
from .cases import CONTROLLER, PENETRATION, as_text

Row: TypeAlias = dict[str, Any]

_TEXTS = ("state", "error", "limiting_bus", "limit", "folder")
LIMITS = {
    "voltage": "an added voltage violation",
    "curtailment": "curtailment",
    "failed": "a case with no result",
    "sweep": "nothing in the sweep",
}


def cells(values: Sequence[Any]) -> list[Any]:
    """A swept list as a column can hold it: flags, whole numbers, numbers, or else text."""
    kinds = {type(value) for value in values}
    if kinds == {bool} or (kinds == {int} and all(abs(value) < 2**63 for value in values)):
        return list(values)
    return list(map(float if kinds in ({float}, {int, float}) else as_text, values))


def write_table(path: Path, rows: Sequence[Row], first: Iterable[str]) -> None:
    names = dict.fromkeys([*first, *(name for row in rows for name in row)])
    columns = {
        name: pa.array([row.get(name) for row in rows], pa.string() if name in _TEXTS else None)
        for name in names
    }
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, compression="zstd")
    write_file(path, sink.getvalue())


def is_seed(key: str) -> bool:
    return key.endswith(".seed")


def has_seeds(lists: Mapping[str, Sequence[Any]]) -> bool:
    return any(is_seed(key) and len(values) > 1 for key, values in lists.items())


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def hosting_capacity(
    rows: Sequence[Row], lists: Mapping[str, Sequence[Any]], max_curtailed_share: float
) -> list[Row]:
    """For each combination of the other keys, the last penetration before one that fails."""
    keys = [key for key in lists if key != PENETRATION]
    found = []
    for values, group in grouped(rows, keys).items():
        cases = {row[PENETRATION]: row for row in group}
        capacity = dict(zip(keys, values, strict=True)) | {"penetration": 0.0, "fleet_kw": 0.0}
        capacity |= {"limit": "sweep", "fails_at": None, "limiting_bus": None}
        for penetration in sorted(lists[PENETRATION], key=float):
            case = cases.get(penetration, {})
            if limit := _limit(case, max_curtailed_share):
                bus = case.get("limiting_bus")
                capacity |= {"limit": limit, "fails_at": float(penetration), "limiting_bus": bus}
                break
            capacity |= {"penetration": float(penetration), "fleet_kw": case["fleet_kw"]}
        found.append(capacity)
    return found


def _limit(case: Row, max_curtailed_share: float) -> str | None:
    if case.get("state") != "finished":
        return "failed"
    if case["added_violation_steps"]:
        return "voltage"
    if case["steps_unsolved"] == case["steps"]:  # nor has the feeder a power flow without PV
        return "failed"
    return "curtailment" if case["curtailed_share"] > max_curtailed_share + 1e-6 else None


class TextTable(NamedTuple):
    heading: list[str]
    rows: list[list[str]]


def hosting_table(hosting: Sequence[Row], lists: Mapping[str, Sequence[Any]]) -> TextTable:
    """A row for each controller and setting, over all seeds."""
    keys = [key for key in lists if key != PENETRATION and not is_seed(key)]
    keys = [key for key in keys if key == CONTROLLER or len(lists[key]) > 1]
    seeded = has_seeds(lists)
    heading = ["Median", "kW", "Worst seed", "Best seed"] if seeded else ["Capacity", "kW"]
    table = TextTable([*keys, *heading, "Limited by", "At bus"], [])
    for values, seeds in grouped(hosting, keys).items():
        seeds.sort(key=lambda seed: (seed["penetration"], seed["limit"] == "sweep"))
        middle = seeds[(len(seeds) - 1) // 2]
        figures = [_bracket(middle), f"{middle['fleet_kw']:,.0f}"]
        figures += [_bracket(seeds[0]), _bracket(seeds[-1])] if seeded else []
        limited = [seed for seed in seeds if seed["limit"] != "sweep"] or seeds
        limit = _commonest([LIMITS[seed["limit"]] for seed in limited], len(seeds))
        bus = _commonest([seed["limiting_bus"] for seed in limited], len(seeds))
        table.rows.append([*map(as_text, values), *figures, limit, bus])
    return table


def _bracket(capacity: Row) -> str:
    """The sweep shows only that the capacity lies between two of its values."""
    hosted = f"{100 * capacity['penetration']:.4g}%"
    if capacity["limit"] in ("sweep", "failed"):
        return f"{hosted} or more" if capacity["penetration"] else "unknown"
    too_much = f"{100 * capacity['fails_at']:.4g}%"
    return f"{hosted[:-1]} to {too_much}" if capacity["penetration"] else f"under {too_much}"


def _commonest(names: list[str | None], seeds: int) -> str:
    for name, count in Counter(filter(None, names)).most_common(1):
        return name if count == seeds else f"{name} ({count} of {seeds})"
    return "–"


def hosting_definition(max_curtailed_share: float) -> str:
    return (
        "Hosting capacity: the most PV, as a share of the nominal load, that adds no voltage"
        " violation to those of the feeder without the fleet, worsens none, and curtails at most"
        f" {100 * max_curtailed_share:.4g}% of its energy. Thermal limits are not judged."
    )
