"""The options of a command or a call, laid over a scenario."""

from pydantic import ValidationError

from ...solver.errors import InputError
from .loading import Source, load_scenario
from .scenario import Scenario


def prepare(
    source: Source,
    metrics_port: int | None = None,
    metrics_host: str | None = None,
    speed: float | None = None,
) -> Scenario:
    """Load a scenario, and lay the caller's options over it."""
    scenario = load_scenario(source)
    options = (
        ("`metrics_port`", metrics_port, "metrics", {"enabled": True, "port": metrics_port}),
        ("`metrics_host`", metrics_host, "metrics", {"enabled": True, "host": metrics_host}),
        ("`speed`", speed, "realtime", {"enabled": True, "speed": speed}),
    )
    for argument, value, name, changes in options:
        if value is not None:
            table = getattr(scenario, name)
            try:
                table = table.model_validate(table.model_dump() | changes)
            except ValidationError as error:
                cure = f"{error.errors()[0]['msg']}."
                raise InputError(argument, "", f"{value!r} cannot be used", cure) from None
            scenario = scenario.model_copy(update={name: table})
    return scenario.with_sites(scenario.fleet_sites()) if scenario.fleet else scenario


def require_own_plant(scenario: Scenario, command: str) -> None:
    refuse_devices(scenario, command)
    if scenario.topics.foreign:
        problem = f"these topics belong to another program, and `{command}` starts our own plant"
        cure = "Use `voltpursuit agent` with that program's broker, or leave out [topics]."
        raise InputError(scenario.path, "topics", problem, cure)


def refuse_devices(scenario: Scenario, command: str) -> None:
    if scenario.field.device:
        problem = f"these are real devices, and `{command}` works with a simulator"
        raise InputError(
            scenario.path, "field", problem, "Use `voltpursuit pilot`, or leave out [field]."
        )
