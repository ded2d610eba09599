"""A federation file for HELICS's own `helics run`, and the files of each peer's side."""

import logging
import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from ...federates.feeder import FeederModel
from ...federates.helics.addresses import HELICS_PORT, LOOPBACK, split_address
from ...federates.helics.peers import sidefiles
from ...federates.helics.peers.channels import spell_out
from ...federates.helics.peers.link import open_link
from ...federates.helics.peers.oedisi import DEFAULT_PEER
from ...federates.helics.peers.sidefiles import as_json
from ...federates.link import Terms
from ...solver.errors import InputError
from ..monitoring.settings import DEFAULT_PORT
from ..scenario import Scenario, load_scenario
from ..scenario.simulators import open_model
from ..scenario.terms import agent_terms

FEDERATION = "federation.json"
LOG = logging.getLogger("voltpursuit")


@dataclass
class _Plan:
    """What to write, gathered first so that a fault leaves no half of an export."""

    folder: Path
    broker: str
    files: dict[str, str] = field(default_factory=dict)
    federates: list[dict[str, object]] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    awaited: dict[str, str] = field(default_factory=dict)  # peers that the user starts, and how
    notices: list[str] = field(default_factory=list)

    def start(self, name: str, directory: str, command: Sequence[str]) -> None:
        self.federates.append(
            {"name": name, "host": "localhost", "directory": directory, "exec": shlex.join(command)}
        )


def export_federation(
    scenarios: Scenario | Sequence[Scenario],
    folder: str | os.PathLike[str],
    broker: str = f"{LOOPBACK}:{HELICS_PORT}",
) -> Path:
    """Write one federation with an agent for each scenario. Returns the file for `helics run`."""
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else list(scenarios)
    host, port = split_address(broker)
    plan = _Plan(Path(folder).absolute(), f"{host}:{port}")
    stems, ports = _stems(scenarios), _metrics_ports(scenarios)
    sources = [_source(plan, *pair) for pair in zip(scenarios, stems, strict=True)]
    for scenario, stem, source, metrics in zip(scenarios, stems, sources, ports, strict=True):
        options = ["--metrics-port", str(metrics)] if metrics and len(scenarios) > 1 else []
        _add_feeder(plan, scenario, stem, source, options)
    members = len(plan.federates) + len(plan.awaited)
    listen = ["--federates", str(members), "--host", host, "--port", str(port)]
    plan.start("broker", ".", _ours("broker", *listen, "--scenario", sources[0]))
    name = scenarios[0].name if len(scenarios) == 1 else f"{len(scenarios)} feeders"
    plan.files[FEDERATION] = as_json({"name": name, "federates": plan.federates})
    targets = [
        f"{scenario.metrics.host.replace('0.0.0.0', LOOPBACK)}:{metrics}"
        for scenario, metrics in zip(scenarios, ports, strict=True)
        if metrics
    ]
    plan.files["targets.json"] = as_json([{"targets": targets}])
    _write(plan)
    for notice in plan.notices:
        LOG.warning("Note: %s", notice)
    for advice in plan.awaited.values():
        LOG.info("Note: %s", advice)
    return plan.folder / FEDERATION


def _ours(*arguments: str) -> list[str]:
    """By the interpreter's path, since `helics run` may not have our command on its PATH."""
    return [sys.executable, "-m", "voltpursuit.agent", *arguments]


def _stems(scenarios: list[Scenario]) -> list[str]:
    """A folder's name for each feeder."""
    stems: dict[str, Scenario] = {}
    names: dict[str, Scenario] = {}
    for scenario in scenarios:
        first = scenarios[0]
        if scenario.name.casefold() in names:
            other = names[scenario.name.casefold()].path
            problem = f"{other} is named {scenario.name!r} too, so their topics would collide"
            raise InputError(scenario.path, "name", problem, "Give each feeder its own name.")
        if scenario.federation.core_type != first.federation.core_type:
            problem = f"{first.path} has {first.federation.core_type!r}"
            cure = "One federation has one core type."
            raise InputError(scenario.path, "federation.core_type", problem, cure)
        names[scenario.name.casefold()] = scenario
        plain = re.sub(r"[^a-z0-9_-]+", "_", scenario.name.lower())[:80].strip("_-") or "feeder"
        numbered = (plain if n == 1 else f"{plain}-{n}" for n in count(1))
        stems[next(stem for stem in numbered if stem not in stems)] = scenario
    return list(stems)


def _metrics_ports(scenarios: list[Scenario]) -> list[int]:
    """Each agent's port; 0 where it takes any, or none."""
    given: dict[int, Scenario] = {}
    for scenario in scenarios:
        port = scenario.metrics.port
        if port and scenario.metrics.enabled and given.setdefault(port, scenario) is not scenario:
            problem = f"{given[port].path} has port {port} too"
            raise InputError(scenario.path, "metrics.port", problem, "Change one, or leave it out.")
    free = (port for port in count(DEFAULT_PORT) if port not in given)
    return [
        0 if not metrics.enabled else next(free) if metrics.port is None else metrics.port
        for metrics in (scenario.metrics for scenario in scenarios)
    ]


def _source(plan: _Plan, scenario: Scenario, stem: str) -> str:
    """The scenario's own file, or a copy of its settings if it was made or changed in Python."""
    resolved = scenario.resolved()
    if scenario.path.is_file() and load_scenario(scenario.path).resolved() == resolved:
        return str(scenario.path)
    plan.files[f"{stem}/scenario.json"] = as_json(resolved)
    return str(plan.folder / stem / "scenario.json")


def _add_feeder(plan: _Plan, scenario: Scenario, stem: str, source: str, more: list[str]) -> None:
    # Each federate works in a folder of its own, and makes a new run there at every start.
    agent = _ours("agent", source, "--broker", plan.broker, *more)
    plan.start(f"{stem}-agent", f"{stem}/agent", agent)
    plan.folders.append(f"{stem}/agent")
    if scenario.topics.foreign:
        _add_peer(plan, scenario, stem, agent)
    else:
        scenario.plant_source()  # a missing model shows now, not in a federate's log
        plant = _ours("plant", source, "--broker", plan.broker)
        plan.start(f"{stem}-plant", f"{stem}/plant", plant)
        plan.folders.append(f"{stem}/plant")


def _add_peer(plan: _Plan, scenario: Scenario, stem: str, agent: list[str]) -> None:
    topics = scenario.topics
    with closing(open_model(scenario.feeder_source())) as model:
        terms = agent_terms(scenario, plan.broker, model)
        open_link(topics, terms, model, scenario.path)  # checks the mapping
        if topics.profile == "oedisi":
            home = f"{stem}/oedisi"
            component = sidefiles.oedisi_component(str(plan.folder / home), shlex.join(agent))
            plan.files[f"{home}/component_definition.json"] = as_json(component)
            plan.files[f"{home}/wiring.json"] = as_json(sidefiles.oedisi_wiring(topics, terms))
            plan.awaited[topics.peer or DEFAULT_PEER] = (
                f"Add {plan.folder / home} to your OEDISI system, or start its feeder yourself."
            )
        elif topics.profile == "gridlabd":
            _add_gridlabd(plan, scenario, stem, terms, model)
        else:
            tables = spell_out(topics, terms, model, scenario.path)
            plan.files[f"{stem}/peer.json"] = as_json(
                sidefiles.mirror_config(topics, terms, tables)
            )
            plan.awaited[topics.peer or stem] = (
                f"The broker also waits for the peer of {scenario.name}: start it, or add it to"
                f" {FEDERATION}. Its topics are in {plan.folder / stem / 'peer.json'}."
            )


def _add_gridlabd(
    plan: _Plan, scenario: Scenario, stem: str, terms: Terms, model: FeederModel
) -> None:
    from ...federates.gridlabd.model import GridlabdModel
    from ...federates.helics.peers.gridlabd import GridlabdDialect
    from ...federates.helics.peers.gridlabd_files import (
        MAIN,
        clock_notices,
        gridlabd_files,
        sun_from_elsewhere,
    )

    assert isinstance(model, GridlabdModel)
    topics, source, home = scenario.topics, scenario.feeder_source(), f"{stem}/gridlabd"
    dialect = GridlabdDialect(topics, terms, model, scenario.path)
    time = scenario.time
    told = clock_notices(model.clock, time.date, time.start_s, time.stop_s, topics.period_s)
    plan.notices += [f"{scenario.name}: {notice}" for notice in told]
    for name, text in gridlabd_files(dialect, topics, terms, model, source, time.stop_s).items():
        plan.files[f"{home}/{name}"] = text
    # It works in our folder, so that its recorders write nothing beside the user's files.
    plan.start(f"{stem}-gridlabd", home, ["gridlabd", MAIN])
    search = filter(None, (str(source.path.parent), os.environ.get("GLPATH")))
    plan.federates[-1]["env"] = {"GLPATH": os.pathsep.join(search)}
    if sun_from_elsewhere(dialect):
        plan.awaited[stem] = f"The broker also waits for whoever publishes {scenario.name}'s sun."


def _write(plan: _Plan) -> None:
    contents = {
        plan.folder / name: text.encode(errors="surrogateescape")
        for name, text in plan.files.items()
    }
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                cure = "Nothing is overwritten: delete it, or choose another --out."
                raise InputError(path, "", "it exists, and differs from this export", cure)
        for folder in (
            *(plan.folder / name for name in plan.folders),
            *(p.parent for p in contents),
        ):
            folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        problem = f"it cannot be written: {error.strerror}"
        raise InputError(
            error.filename or plan.folder, "", problem, "Choose another --out."
        ) from None
