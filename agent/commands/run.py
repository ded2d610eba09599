"""A whole run on this machine: through HELICS, or in this process."""

import os
from contextlib import ExitStack
from typing import TYPE_CHECKING

from ...solver.errors import InputError
from ..processes.children import Children
from ..processes.launcher import launch
from ..processes.no_control import beside_run
from ..processes.session import Progress, claimed, share_done
from ..record.folder import Run, read_run, write_summary

if TYPE_CHECKING:
    from ..scenario.loading import Source
    from ..studies.controller import Own

# A direct run that ends sooner plays its plant without control afterwards, in less time than a
# second process would take to start.
SHORT_S = 2.0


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
    controller: "Own | None" = None,
) -> Run:
    """Run a scenario to its end, as `voltpursuit run` does. No scenario means the demo.

    `progress` is told the simulated time and, if the run has an end, the share that is done.
    `direct` runs the plant and the agent in this process, with no broker. So does `controller`,
    which puts the caller's own in the agent's place. For the `report`, the plant is also
    simulated without control.
    """
    if controller is not None and (metrics_port, metrics_host) != (None, None):
        cure = "Leave out `metrics_port` and `metrics_host`."
        raise InputError("`controller`", "", "only the agent serves metrics", cure)
    direct = direct or controller is not None
    with ExitStack() as stack:
        children = None if direct else stack.enter_context(Children())
        from ..scenario.options import prepare, require_own_plant

        scenario = prepare(source, metrics_port, metrics_host, speed)
        require_own_plant(scenario, "run")
        with claimed(out, scenario.name) as folder, ExitStack() as beside:
            followed = share_done(scenario, progress)
            if report:
                delay_s = SHORT_S if direct else 0.0
                followed = beside.enter_context(beside_run(scenario, folder, followed, delay_s))
            if children is None:
                from ..studies.controlled import run_under
                from ..studies.controller import by_name

                name, own = next(iter(by_name(controller, "controller").items()), ("agent", None))
                run_under(name, own, scenario, folder, followed)
            else:
                launch(children, scenario, folder, followed, report)
    write_summary(folder)
    if report:
        from ..report import write_report

        write_report(folder)
    return read_run(folder)
