"""What a native GridLAB-D runs: the user's model, included as it is, and its link to the agent."""

import json
import math
from datetime import date, datetime, time, timedelta

from ....solver.errors import InputError
from ...feeder import FeederSource
from ...gridlabd.inverters import injects_current
from ...gridlabd.model import GridlabdModel
from ...gridlabd.pv import System, ports
from ...gridlabd.simulator import Clock
from ...link import Terms
from .gridlabd import GridlabdDialect, Wire, most_kw
from .settings import Topics
from .sidefiles import as_json, helics_config

CONFIG, MAIN, WAKINGS = "helics.json", "voltpursuit_main.glm", "voltpursuit_wakings.csv"
_OBEDIENT = {"inverter_type": "FOUR_QUADRANT", "four_quadrant_control_mode": "CONSTANT_PQ"}


def gridlabd_files(
    dialect: GridlabdDialect,
    topics: Topics,
    terms: Terms,
    model: GridlabdModel,
    source: FeederSource,
    stop_s: float | None,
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
        *_alarm_clock(dialect.measured[0].object, terms, stop_s),
    ]
    for port in ports(model.document, source):
        values = " ".join(f"{key} {value};" for key, value in port.values.items())
        lines.append(f"object {port.kind} {{ {values} }}")
    for system in model.layout.systems:
        lines += [
            f"modify {system.name}.{key} {value};" for key, value in _obedient(system).items()
        ]
    return {CONFIG: as_json(config), MAIN: "\n".join(lines) + "\n"}


def _alarm_clock(bus: str, terms: Terms, stop_s: float | None) -> list[str]:
    interval_s = max(round(terms.interval_s), 1)
    rows = 0 if stop_s is None else math.ceil((stop_s - terms.start_s) / interval_s) + 1
    return [
        "// helics_msg publishes only when GridLAB-D wakes. This wakes it in every interval.",
        "module tape;",
        f"object recorder {{ parent {bus}; property nominal_voltage; file {WAKINGS};"
        f" interval {interval_s}; limit {rows}; }}",
    ]


def _obedient(system: System) -> dict[str, str]:
    """What makes an inverter obey P_Out. Until setpoints arrive, it gives all that it has."""
    if not system.inverter:
        return {}
    settings = _OBEDIENT | {"P_Out": f"{1000 * most_kw(system):.0f}"}
    if injects_current(system.inverter):  # as FOUR_QUADRANT, it has a rating to obey
        settings |= {
            "rated_power": f"{1000 * system.rating.kva / len(system.terminals):.0f}",
            "inverter_efficiency": repr(system.rating.efficiency),
            "use_multipoint_efficiency": "false",
        }
    return settings


def clock_notices(
    clock: Clock, day: date | None, start_s: float, stop_s: float | None, period_s: float | None
) -> list[str]:
    """Where the model's own clock, by which a native GridLAB-D runs, is not the scenario's."""
    if clock.start is None:
        return []
    told = []
    start = datetime.combine(day or clock.start.date(), time()) + timedelta(seconds=start_s)
    if clock.start != start:
        told.append(
            f"GridLAB-D's clock starts at {clock.start}, and the run at {start}, so loads and sun "
            "will be those of another time. Make the model's starttime and time.start the same."
        )
    length_s = math.inf if stop_s is None else stop_s - start_s
    if clock.stop and (own_s := (clock.stop - clock.start).total_seconds()) < length_s < math.inf:
        told.append(
            f"GridLAB-D's clock stops after {own_s:.0f} s, and the run lasts {length_s:.0f} s. "
            "Move the model's stoptime or time.stop."
        )
    if clock.minimum_step_s > 1 and period_s != clock.minimum_step_s:
        told.append(
            f"The model's minimum_timestep is {clock.minimum_step_s} s. "
            f"Set topics.period_s = {clock.minimum_step_s}."
        )
    return told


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
