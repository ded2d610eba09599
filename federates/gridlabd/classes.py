"""GridLAB-D's classes, by the part that they play."""

import re

from .glm import Document, GlmObject

# Nodes whose demand is not given by ZIP properties.
MACHINES = ("motor", "performance_motor", "pqload")
NODES = (
    *("node", "meter", "load", "capacitor", "substation"),
    *("triplex_node", "triplex_meter", "triplex_load"),
    *MACHINES,
)
LINES = ("overhead_line", "underground_line", "triplex_line")
SWITCHES = ("switch", "recloser", "sectionalizer", "fuse")
LINKS = (*LINES, *SWITCHES, "regulator", "transformer", "series_reactor")

# These write files or test results, and do not act on the feeder.
OBSERVERS = (
    *("recorder", "multi_recorder", "group_recorder", "violation_recorder", "collector"),
    *("histogram", "metrics_collector", "metrics_collector_writer", "database"),
    *("voltdump", "currdump", "billdump", "impedance_dump", "jsondump"),
    *("assert", "complex_assert", "double_assert", "enum_assert", "int_assert"),
    *("metrics", "power_metrics", "fault_check"),
)
# These would join a federation, and the plant does that itself.
CONNECTIONS = ("helics_msg", "fncs_msg")
# These make faults and mend them, which no control describes.
OUTAGES = ("eventgen", "restoration")
NOT_RUN = (*OBSERVERS, *CONNECTIONS, *OUTAGES)

_TRANSFORM = re.compile(
    r"(?!random\.)[a-zA-Z_]|[-+.\deE]+\s*\*\s*[a-zA-Z_]|[-+.\d]+\s*\+\s*[a-zA-Z_]"
)


def bus_of(document: Document, item: GlmObject) -> GlmObject | None:
    """The topmost node above an object, or the object itself: children share its voltage."""
    bus, seen = None, set()
    current: GlmObject | None = item
    while current and current.kind not in LINKS:
        if current in seen:
            raise item.origin.error(f"{item} is its own ancestor", "Correct its parent.")
        seen.add(current)
        bus = current if current.kind in NODES else bus
        current = document.parent(current)
    return bus


def refuse_unsupported(document: Document) -> None:
    """Name the first object that the network model has no form for."""
    for item in document.objects:
        if "from" in item.values and "to" in item.values and item.kind not in LINKS:
            cure = "Remove it, or replace it with lines, transformers, regulators or switches."
            raise item.origin.error(f"{item} cannot be modelled", cure)
    if not document.of_kind(*NODES):
        problem = "the model has no node, meter or load"
        raise document.origin.error(problem, "Name the main file of a powerflow model.")


def driven(document: Document, item: GlmObject) -> dict[str, GlmObject | None]:
    """The properties of an object that move by themselves, each with its player if it has one.

    Those without follow a schedule or another object's property, as in `base_power_A day*5000`.
    """
    moving: dict[str, GlmObject | None] = {
        key: None
        for key in item.values
        if any(map(_TRANSFORM.match, (item.text(key), *item.earlier.get(key, ()))))
    }
    for child in document.children(item):
        if child.kind in ("player", "shaper"):
            moving |= {key.strip(): child for key in child.text("property").split(",")}
    return moving


def in_service(document: Document, node: GlmObject) -> bool:
    """Whether a node is in service, and stays so. If not, its inverters and capacitors may idle."""
    status, number = node.text("service_status"), node.text("service_status_double")
    out = status == "OUT_OF_SERVICE" or bool(re.fullmatch(r"0\.?0*", number))
    return not out and not any(key.startswith("service_status") for key in driven(document, node))
