"""The commands that run the closed loop, or one side of it."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..processes import terminal
from ..processes.imports import import_without_pandas
from ..processes.terminal import show
from .options import (
    ABOUT_CONTROLLER,
    ABOUT_SCENARIO,
    Broker,
    MetricsHost,
    MetricsPort,
    Out,
    Scenario,
    Speed,
    own_controllers,
)


def run(
    scenario: Annotated[
        str | None,
        typer.Argument(metavar="[SCENARIO]", help=f"{ABOUT_SCENARIO} By default the demo."),
    ] = None,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
    speed: Speed = None,
    report: Annotated[bool, typer.Option(help="Write report.html at the end.")] = True,
    direct: Annotated[
        bool, typer.Option("--direct", help="In this one process, with no broker: faster.")
    ] = False,
    controller: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help=ABOUT_CONTROLLER)
    ] = None,
) -> None:
    """Run a broker, the plant and the agent on this machine."""
    if direct:
        import_without_pandas()
    from ..commands.run import run

    with _summarised() as folders, terminal.run_progress() as progress:
        done = run(
            scenario,
            out,
            metrics_port=metrics_port,
            metrics_host=metrics_host,
            speed=speed,
            report=report,
            progress=progress,
            direct=direct,
            controller=None if controller is None else own_controllers([controller])[0],
        )
        folders.append(done.folder)


def agent(
    scenario: Scenario,
    broker: Broker,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
    speed: Speed = None,
    warm_from: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Start from the last state of this run.")
    ] = None,
    cold: Annotated[
        bool, typer.Option("--cold", help="Do not start from a run that was cut short.")
    ] = False,
) -> None:
    """Run the agent alone, in someone else's federation."""
    from ..commands.alone import run_alone
    from ..processes.federate import run_agent
    from ..scenario.options import prepare

    loaded = prepare(scenario, metrics_port, metrics_host, speed)
    with _summarised() as folders, terminal.run_progress() as progress:
        loop = partial(run_agent, warm=warm_from or not cold)
        folders.append(run_alone("agent", loop, loaded, broker, out, progress))


def plant(
    scenario: Scenario,
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The HELICS broker to join.")
    ] = None,
    out: Out = None,
    speed: Speed = None,
    sunspec: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="PORT", help="Serve SunSpec devices instead."),
    ] = None,
    host: Annotated[str, typer.Option(metavar="IP", help="Where to serve them.")] = "127.0.0.1",
    pilot_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Their scenario; by default pilot.toml in the folder."),
    ] = None,
) -> None:
    """Run the OpenDSS or GridLAB-D federate alone, or serve it as devices for a pilot."""
    if (broker is None) == (sunspec is None):
        raise typer.BadParameter("Give either --broker HOST:PORT or --sunspec PORT.")
    from ..scenario.options import prepare

    loaded = prepare(scenario, speed=speed)
    with _summarised() as folders, terminal.run_progress() as progress:
        if broker is not None:
            from ..commands.alone import run_alone
            from ..processes.federate import run_plant

            folders.append(run_alone("plant", run_plant, loaded, broker, out, progress))
        elif sunspec is not None:
            from ..commands.pilot import serve

            folders.append(serve(loaded, (host, sunspec), out, pilot_file, progress))


def pilot(
    scenario: Scenario,
    out: Out = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = None,
) -> None:
    """Run the agent on the SunSpec devices of [field], until it is stopped."""
    from ..commands.pilot import pilot
    from ..scenario.options import prepare

    loaded = prepare(scenario, metrics_port, metrics_host)
    with _summarised(), terminal.run_progress() as progress:
        pilot(loaded, out, progress)


def broker(
    federates: Annotated[int, typer.Option(min=1, metavar="N", help="How many will join.")] = 2,
    host: Annotated[str, typer.Option(metavar="IP", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65534, metavar="N", help="It and the next; 0 for any.")
    ] = 23404,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this scenario's [federation] table.")
    ] = None,
) -> None:
    """Run a HELICS broker until its federates have left."""
    from ...federates.helics.broker import Broker

    federation = None
    if scenario is not None:
        from ..scenario import load_scenario

        federation = load_scenario(scenario).federation
    with contextlib.closing(Broker(federates, host, port, federation)) as running:
        show(running.address)
        running.wait()
        running.check()


@contextlib.contextmanager
def _summarised() -> Iterator[list[Path]]:
    """Prints the summary of the folder that the body adds, or of the run that was interrupted."""
    from ..record.folder import Interrupted

    folders: list[Path] = []
    state = "finished"
    try:
        yield folders
    except Interrupted as stop:
        state = "interrupted"
        folders += [stop.folder] if stop.folder.exists() else []
        raise
    finally:
        for folder in folders:
            from ..record.folder import read_run
            from ..record.summary import describe

            run = read_run(folder)
            if run.summary["state"] == "running":  # only the other side, which shares the folder
                run.summary["state"] = state
            show(describe(run))
