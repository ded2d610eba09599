"""The commands that run many cases, or go over a finished run."""

from typing import Annotated

import typer

from ..processes import terminal
from ..processes.terminal import show
from .options import (
    Controllers,
    Folder,
    Out,
    Scenario,
    own_controllers,
)


def compare(scenario: Scenario, out: Out = None, controller: Controllers = None) -> None:
    """Run with no control, with volt-var and with the agent."""
    from ..commands.compare import compare

    with terminal.run_progress() as progress:
        comparison = compare(
            scenario, out, progress=progress, controllers=own_controllers(controller)
        )
    show(comparison.to_text())


def sweep(
    scenario: Scenario,
    out: Out = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many run here; by default one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="tcp://HOST:PORT", help="Use this Dask scheduler.")
    ] = None,
    controller: Controllers = None,
    keep_runs: Annotated[
        bool, typer.Option("--keep-runs", help="Keep each case's whole folder.")
    ] = False,
) -> None:
    """Run every case of [sweep], and find the hosting capacity."""
    from ..commands.sweep import sweep

    done = sweep(
        scenario,
        out,
        workers=workers,
        scheduler=scheduler,
        controllers=own_controllers(controller),
        keep_runs=keep_runs,
        progress=True,
    )
    show(done.to_text())
    raise typer.Exit(0 if done.summary["finished"] else terminal.FAILED)


def report(folder: Folder) -> None:
    """Write DIR/report.html."""
    from ..commands.report import write_report

    show(str(write_report(folder)))


def replay(
    folder: Folder,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Stop at this interval, and print it.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="In place of the recorded scenario.")
    ] = None,
) -> None:
    """Solve a run's recorded inputs again, and compare the setpoints."""
    from ..commands.replay import replay

    result = replay(folder, at, scenario)
    show(result.to_text(detail=at is not None))
    raise typer.Exit(0 if result.same else terminal.FAILED)
