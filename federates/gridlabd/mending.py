"""What older versions of GridLAB-D or its FBS method take, put in a form that 6.0's NR takes."""

import re
from collections.abc import Iterator

from ..text import listing
from .classes import LINES, LINKS, driven
from .glm import Document, GlmObject

# About 20 micro-ohms of overhead line: a fifth of GridLAB-D's own closed switch.
SHORTEST_LINE = "0.1 ft"
LEAST_RESISTANCE = "1e-9"

_ZERO = re.compile(r"[-+]?0*\.?0*(?:\s*[a-zA-Z/]+)?")
_DEMAND = re.compile(r"\b(?=(?:power|current|impedance)_(?:1|2|12)(?:_real|_reac)?\b)")
_RETIRED_DEMAND = re.compile(r"impedance_[12]|(?:power|current)_[12]+_rea[lc]")
_RESISTANCE = {
    "overhead_line_conductor": "resistance",
    "triplex_line_conductor": "resistance",
    "underground_line_conductor": "conductor_resistance",
}
_RATINGS = {
    key: tuple(f"{key}_{wire}" for wire in "ABC")
    for key in ("continuous_rating", "emergency_rating")
}
# Properties of versions 3 and 4, with their present names. The rest never set a steady state.
_RETIRED: dict[str, dict[str, tuple[str, ...]]] = {
    "solar": dict.fromkeys(
        ("generator_mode", "generator_status", "power_type", "phases", "INSTALLATION_TYPE"), ()
    ),
    "inverter": {"VA_In": ()},
    "evcharger_det": {"charge_rate": ()},
    "battery": {"Rated_kVA": (), "V_In": ()},
    **dict.fromkeys(LINKS, _RATINGS),
}


def mend(document: Document) -> list[str]:
    """Change the document's objects. Returns a notice for each kind of change that was needed."""
    changed = {
        "properties that GridLAB-D 6.0 no longer has are dropped or renamed": _retired(document),
        "triplex nodes with demands that only a triplex_load now has become one": _loads(document),
        "numbers that another object already has are dropped": _renumbered(document),
        f"lines of no length are made {SHORTEST_LINE} long": _lengthened(document),
        "conductors of no resistance are given a negligible one": _resisting(document),
        "a property is given twice, and GridLAB-D follows its first schedule": _repeated(document),
    }
    found = {what: list(dict.fromkeys(names)) for what, names in changed.items()}
    return [f"{what}: {listing(names, 4)}" for what, names in found.items() if names]


def _is_zero(item: GlmObject, key: str) -> bool:
    text = item.text(key)
    return not text[:1].isalpha() and bool(_ZERO.fullmatch(text))


def _retired(document: Document) -> Iterator[str]:
    for item in document.of_kind(*_RETIRED):
        for old, present in _RETIRED[item.kind].items():
            if old in item.values:
                value = item.values.pop(old)
                for key in present:
                    item.values.setdefault(key, value)
                yield f"{item.kind}.{old}"


def _loads(document: Document) -> Iterator[str]:
    numbered = {}
    for node in document.of_kind("triplex_node"):
        if any(map(_RETIRED_DEMAND.match, [*node.values, *driven(document, node)])):
            if node.number:
                numbered[f"{node.kind}:{node.number}"] = node
            node.kind = "triplex_load"
            node.values = {_DEMAND.sub("constant_", k): text for k, text in node.values.items()}
            for player in filter(None, driven(document, node).values()):
                player.values["property"] = _DEMAND.sub("constant_", player.values["property"])
            yield node.name
    _refer_by_name(document, numbered)


def _repeated(document: Document) -> Iterator[str]:
    for item in document.objects:
        for key, values in item.earlier.items():
            if any("*" in value and value != item.values.get(key) for value in values):
                yield f"{item.name}.{key}"


def _renumbered(document: Document) -> Iterator[str]:
    """Version 6.0 wants each number once, whatever the class. References get the name instead."""
    taken: set[str] = set()
    repeated: dict[str, GlmObject] = {}
    for item in document.objects:
        if item.number in taken:
            repeated[f"{item.kind}:{item.number}"], item.number = item, ""
        elif item.number:
            taken.add(item.number)
    _refer_by_name(document, repeated)
    yield from repeated


def _refer_by_name(document: Document, numbered: dict[str, GlmObject]) -> None:
    for item in document.objects if numbered else ():
        for key in item.values:
            if key != "name" and (meant := numbered.get(reference := item.text(key))):
                if document.find(reference) is not meant:
                    problem = f"more than one object is {reference}"
                    raise item.origins[key].error(problem, "Refer to it by its name.")
                item.values[key] = meant.values["name"]


def _lengthened(document: Document) -> Iterator[str]:
    for line in document.of_kind(*LINES):
        if _is_zero(line, "length"):
            line.values["length"] = SHORTEST_LINE
            yield line.name


def _resisting(document: Document) -> Iterator[str]:
    for conductor in document.of_kind(*_RESISTANCE):
        if _is_zero(conductor, key := _RESISTANCE[conductor.kind]):
            conductor.values[key] = LEAST_RESISTANCE
            if conductor.kind == "overhead_line_conductor":  # it counts as absent, and must stay so
                conductor.values["geometric_mean_radius"] = "0"
            yield conductor.name
