"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer

ABOUT_SCENARIO = "A scenario file, a bare .dss or .glm model, or the name of a built-in scenario."
Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help=ABOUT_SCENARIO)]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="The folder to write; by default a new one under runs/."),
]
Broker = Annotated[str, typer.Option(metavar="HOST:PORT", help="The HELICS broker to join.")]
MetricsPort = Annotated[
    int | None, typer.Option(metavar="N", help="The port of /metrics; 0 takes a free one.")
]
MetricsHost = Annotated[
    str | None, typer.Option(metavar="HOST", help="The address of /metrics; by default loopback.")
]
Speed = Annotated[
    float | None, typer.Option(metavar="X", help="Follow the wall clock, X times as fast.")
]
ABOUT_CONTROLLER = "A controller of your own: a function or a class in a Python file."
Controllers = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE.py:NAME", help=f"{ABOUT_CONTROLLER} May be repeated."),
]


def own_controllers(references: list[str] | None) -> list[Any]:
    if not references:
        return []
    from ..studies.controller import load_controller

    return [load_controller(reference) for reference in references]
