"""The commands that look at a feeder or a device, or write the files for a run."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..processes import terminal
from ..processes.terminal import show, tell
from .options import (
    Scenario,
)


class Method(StrEnum):
    fast = "fast"
    paper = "paper"


def init(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A .dss or .glm model.")],
) -> None:
    """Write a commented scenario for your own feeder."""
    from ..scenario.template import day_file, write_scenario

    path = write_scenario(model)
    show(str(path))
    tell(
        "Edit it, then give it to `voltpursuit check` and `voltpursuit run`. Its comments set up"
        f" PV, taps, batteries, a pilot and a sweep. {day_file(path)} has sun and load to try."
    )


def check(
    scenario: Scenario,
    signs: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Step the Q of a pilot's inverters, to find its sign."),
    ] = None,
) -> None:
    """Validate all inputs, and hold our model against the simulator and a pilot's devices."""
    if signs is not None:
        from ..commands.field_check import check_signs
        from ..scenario import load_scenario

        for verdict in check_signs(load_scenario(scenario), signs):
            show(verdict)
        return
    from ..commands.check import check

    show(check(scenario).to_text())


def solve(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A scenario, .dss, .glm or MATPOWER .m file.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    method: Annotated[
        Method | None, typer.Option(help="Ours, the default, or the paper's.")
    ] = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Add the semidefinite relaxation's lower bound.")
    ] = False,
) -> None:
    """Solve one operating point, as the file stands."""
    from ..commands.solve.point import solve_file

    result = solve_file(file, method=method and method.value, bound=bound)
    text = result.to_json() if as_json else result.to_text()
    show(text if isinstance(text, str) else json.dumps(text))
    raise typer.Exit(
        {"infeasible": terminal.INFEASIBLE, "failed": terminal.FAILED}.get(result.status, 0)
    )


def scan(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Its Modbus TCP address.")],
    unit: Annotated[int, typer.Option(min=0, max=255, metavar="N", help="Its unit ID.")] = 1,
) -> None:
    """Say what one SunSpec device is and can do. Writes nothing."""
    from ..commands.scan import scan

    show(scan(address, unit).to_text())


def export(
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="One for each feeder.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("federation"),
    broker: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the broker is to listen.")
    ] = "127.0.0.1:23404",
) -> None:
    """Write the files that `helics run` or a peer needs."""
    from ..commands.export import export_federation
    from ..scenario import load_scenario

    show(str(export_federation([load_scenario(one) for one in scenarios], out, broker)))
