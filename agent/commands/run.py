"""A whole run on this machine: through HELICS, or in this process."""

import os
from contextlib import ExitStack
from typing import TYPE_CHECKING

from ...solver.errors import InputError
from ..processes.children import Children
from ..processes.launcher import launch
from ..processes.session import Progress, claimed, share_done
from ..record.folder import Run, read_run, write_summary

if TYPE_CHECKING:
    from ..scenario import Scenario
    from ..scenario.loading import Source


def run(
    source: "Source" = None,
    out: str | os.PathLike[str] | None = None,
    *,
    metrics_port: int | None = None,
    metrics_host: str | None = None,
    speed: float | None = None,
    report: bool = True,
    progress: Progress | None = None,
    direct: bool = False,
) -> Run:
    """Run a scenario to its end, as `voltpursuit run` does. No scenario means the demo.

    `progress` is told the simulated time and, if the run has an end, the share that is done.
    `direct` runs the plant and the agent in this process, with no broker.
    """
    with ExitStack() as stack:
        children = None if direct else stack.enter_context(Children())
        from ..scenario.options import prepare

        scenario = prepare(source, metrics_port, metrics_host, speed)
        require_own_plant(scenario, "run")
        with claimed(out, scenario.name) as folder:
            if children is None:
                from ..processes.direct import run_direct

                run_direct(scenario, folder, share_done(scenario, progress))
            else:
                launch(children, scenario, folder, share_done(scenario, progress), report)
    write_summary(folder)
    if report:
        from ..report import write_report

        write_report(folder)
    return read_run(folder)


def require_own_plant(scenario: "Scenario", command: str) -> None:
    if scenario.topics.foreign:
        problem = f"these topics belong to another program, and `{command}` starts our own plant"
        cure = "Use `voltpursuit agent` with that program's broker, or leave out [topics]."
        raise InputError(scenario.path, "topics", problem, cure)
