"""The files that a peer needs for its side of the federation."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ...link import Terms
from .channels import Table
from .oedisi import COMMAND_PORT, DEFAULT_PEER, PORTS
from .settings import Topics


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
    setpoints: dict[str, dict[str, str]] = {}
    for table in tables:
        kind = "double_vector" if table.topic.kind == "vector" else table.topic.kind
        for key in table.keys:
            entry = {"key": key, "type": kind}
            if kind != "string" and table.topic.scale == 1:
                entry["unit"] = table.topic.unit
            (setpoints if table.quantity == "setpoint" else measured).setdefault(key, entry)
    period = (topics.period_s or terms.interval_s) / (topics.time_unit_s or 1.0)
    name = topics.peer or f"{terms.feeder}/peer"
    return helics_config(name, terms, period, [*measured.values()], [*setpoints.values()])


def oedisi_component(directory: str, command: str) -> dict[str, Any]:
    """The agent's component_definition.json."""
    return {
        "directory": directory,
        "execute_function": command,
        "static_inputs": [],
        "dynamic_inputs": [{"type": kind, "port_id": port} for port, kind in PORTS.items()],
        "dynamic_outputs": [{"type": "CommandList", "port_id": COMMAND_PORT}],
    }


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
