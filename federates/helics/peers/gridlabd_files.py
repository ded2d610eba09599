"""What a native GridLAB-D runs: the user's model, included as it is, and its link to the agent."""

import json

from ....solver.errors import InputError
from ...feeder import FeederSource
from ...gridlabd.model import GridlabdModel
from ...gridlabd.pv import ports
from ...link import Terms
from .gridlabd import GridlabdDialect, Wire
from .settings import Topics
from .sidefiles import as_json, helics_config

CONFIG, MAIN = "helics.json", "voltpursuit_main.glm"
_OBEDIENT = {"inverter_type": "FOUR_QUADRANT", "four_quadrant_control_mode": "CONSTANT_PQ"}


def gridlabd_files(
    dialect: GridlabdDialect,
    topics: Topics,
    terms: Terms,
    model: GridlabdModel,
    source: FeederSource,
) -> dict[str, str]:
    """The text of each file, by name."""
    measured = [*dialect.measured, *_sun(dialect)]
    config = helics_config(
        dialect.peer,
        terms,
        topics.period_s or 1,
        [_entry(wire, dialect.peer) for wire in dict.fromkeys(measured)],
        [_entry(wire, terms.feeder) for wire in dialect.commanded],
    )
    name = source.path.name
    if set(name) & set('"$;') or not name.isprintable():
        raise InputError(source.path, "", "GridLAB-D cannot include this name", "Rename the file.")
    lines = [
        "// Run this with the model's folder in GLPATH. Each load is the port of one PV system.",
        f'#include "{name}"',
        "module connection;",
        f"object helics_msg {{ name voltpursuit_link; configure {CONFIG}; }}",
    ]
    for port in ports(model.document, source):
        values = " ".join(f"{key} {value};" for key, value in port.values.items())
        lines.append(f"object {port.kind} {{ {values} }}")
    for system in model.layout.systems:
        if system.inverter:  # until the first setpoints arrive, it gives all the sun
            settings = _OBEDIENT | {"P_Out": f"{1000 * system.kva:.0f}"}
            lines += [f"modify {system.name}.{key} {value};" for key, value in settings.items()]
    return {CONFIG: as_json(config), MAIN: "\n".join(lines) + "\n"}


def sun_from_elsewhere(dialect: GridlabdDialect) -> bool:
    """Whether a table reads a key that GridLAB-D does not publish."""
    return len(_sun(dialect)) < sum(len(table.keys) for table in dialect.tables)


def _sun(dialect: GridlabdDialect) -> list[Wire]:
    """The properties that the scenario's tables name as PEER/OBJECT/PROPERTY."""
    keys = (key for table in dialect.tables for key in table.keys)
    ours = (
        key.removeprefix(f"{dialect.peer}/") for key in keys if key.startswith(f"{dialect.peer}/")
    )
    return [Wire(name, key, "double") for name, _, key in (rest.rpartition("/") for rest in ours)]


def _entry(wire: Wire, publisher: str) -> dict[str, str]:
    info = json.dumps({"object": wire.object, "property": wire.property})
    return {"key": wire.key(publisher), "type": wire.type, "info": info}
