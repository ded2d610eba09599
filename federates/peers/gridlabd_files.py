"""What a native GridLAB-D loads after the user's model, to meet the agent."""

import json

from ..feeder import FeederSource
from ..gridlabd.model import GridlabdModel
from ..gridlabd.pv import ports
from ..link import Terms
from .gridlabd import GridlabdDialect, Wire
from .settings import Topics
from .sidefiles import as_json, helics_config

CONFIG, ADDITIONS = "helics.json", "helics.glm"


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
    lines = [
        "// Load this after the model. Each load is the port of one PV system.",
        "module connection;",
        f"object helics_msg {{ name voltpursuit_link; configure {CONFIG}; }}",
    ]
    for port in ports(model.document, source):
        values = " ".join(f"{key} {value};" for key, value in port.values.items())
        lines.append(f"object {port.kind} {{ {values} }}")
    return {CONFIG: as_json(config), ADDITIONS: "\n".join(lines) + "\n"}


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
