"""The files that a peer needs for its side of the federation."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ....solver.errors import InputError
from ...link import Terms
from ...settings import Federation
from ..addresses import split_address
from .channels import Table
from .oedisi import COMMAND_PORT, DEFAULT_PEER, PORTS
from .settings import Topics
from .units import SENT

log = logging.getLogger(__name__)


def helics_config(
    name: str,
    terms: Terms,
    period: float,
    publications: Sequence[Mapping[str, Any]],
    subscriptions: Sequence[Mapping[str, Any]],
) -> dict[str, Any]:
    """A federate's configuration, as HELICS reads it from JSON."""
    return {
        "name": name,
        "coreType": terms.federation.core_type,
        # Not "broker_port": HELICS cannot read it in a process that loaded pyarrow or numba first.
        "broker_address": terms.broker,
        "period": period,
        "publications": [{**entry, "global": True} for entry in publications],
        "subscriptions": [{**entry, "required": True} for entry in subscriptions],
    }


def mirror_config(topics: Topics, terms: Terms, tables: list[Table]) -> dict[str, Any]:
    """The federate that publishes what the tables read, and reads what they publish."""
    measured: dict[str, dict[str, str]] = {}
    sent: dict[str, dict[str, str]] = {}
    for table in tables:
        kind = "double_vector" if table.topic.kind == "vector" else table.topic.kind
        commands = table.quantity in ("command", "remote")  # they go out with no unit
        for key, elements in table.keys.items():
            if commands and not any(element.index in terms.commanded for element in elements):
                continue
            entry = {"key": key, "type": kind}
            if kind != "string" and table.topic.scale == 1 and not commands:
                entry["unit"] = table.topic.unit
            (sent if table.quantity in SENT else measured).setdefault(key, entry)
    period = (topics.period_s or terms.interval_s) / (topics.time_unit_s or 1.0)
    name = topics.peer or f"{terms.feeder}/peer"
    return helics_config(name, terms, period, [*measured.values()], [*sent.values()])


def oedisi_component(directory: str, command: str) -> dict[str, Any]:
    """The agent's component_definition.json."""
    return {
        "directory": directory,
        "execute_function": command,
        "static_inputs": [],
        "dynamic_inputs": [{"type": kind, "port_id": port} for port, kind in PORTS.items()],
        "dynamic_outputs": [{"type": "CommandList", "port_id": COMMAND_PORT}],
        "capabilities": {"broker_config": True},
    }


def oedisi_terms(terms: Terms, folder: Path) -> Terms:
    """`terms` with the HELICS settings of the OEDISI component built in `folder`, if any."""
    path = folder / "static_inputs.json"
    if not (path.is_file() and (folder / "component_definition.json").is_file()):
        return terms
    try:
        given = json.loads(path.read_bytes())
        broker = given.get("broker") or {}
        host, port = split_address(terms.broker)
        address = f"{broker.get('host') or host}:{broker.get('port') or port}"
        host, port = split_address(address)
        core = {"core_type": given.get("coreType") or terms.federation.core_type}
        federation = Federation.model_validate(terms.federation.model_dump() | core)
    except (OSError, ValueError, AttributeError, RecursionError, InputError):
        problem = "its broker or core type is not one that the agent can use"
        cure = "In shared_helics_config, give a host, a port, and a zmq or tcp core."
        raise InputError(path, "", problem, cure) from None
    if broker.get("key"):
        cure = "Take it out of shared_helics_config."
        raise InputError(path, "broker.key", "the agent cannot give a broker's key", cure)
    if (joined := f"{host}:{port}") != terms.broker:
        log.info("OEDISI's %s moves the broker to %s.", path.name, joined)
    return replace(terms, broker=joined, federation=federation)


def oedisi_wiring(topics: Topics, terms: Terms) -> dict[str, Any]:
    """The entries to add to an OEDISI wiring diagram."""
    feeder, agent = topics.peer or DEFAULT_PEER, terms.feeder
    ends = [*((feeder, port, agent) for port in PORTS), (agent, COMMAND_PORT, feeder)]
    return {
        "components": [{"name": agent, "type": "Voltpursuit", "parameters": {}}],
        "links": [
            {"source": source, "source_port": port, "target": target, "target_port": port}
            for source, port, target in ends
        ],
    }


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2) + "\n"
