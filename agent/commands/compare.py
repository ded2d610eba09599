"""One scenario with no control, with IEEE 1547's local curves and with the agent."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ...federates.settings import Realtime
from ...solver.errors import InputError
from ..processes.direct import run_without_agent
from ..processes.session import Progress, claimed
from ..record.files import to_json, write_file
from ..record.folder import FORMAT_VERSION, SUMMARY, Run, read_run
from ..report import totals, write_report
from ..scenario.loading import Source
from ..scenario.options import prepare
from .run import require_own_plant, run

LOG = logging.getLogger("voltpursuit.compare")


@dataclass(frozen=True)
class Comparison:
    """The runs under "none", "volt_var" and "agent", each in a subfolder of that name."""

    folder: Path
    runs: Mapping[str, Run]

    def to_text(self) -> str:
        summaries = {name: one.summary for name, one in self.runs.items()}
        table = totals.comparison_table(summaries)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        report = f"Report: {self.folder / 'report.html'}"
        lines += ["", *totals.comparison_warnings(summaries)]
        return "\n".join([*lines, totals.OUTSIDE, totals.BASELINE, report])


def compare(
    source: Source = None,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress | None = None,
) -> Comparison:
    """Run a scenario under each controller, as fast as it goes, and write one report.

    `progress` follows the agent's run.
    """
    scenario = prepare(source)
    unserved = scenario.metrics.model_copy(update={"enabled": False})
    scenario = scenario.model_copy(update={"realtime": Realtime(), "metrics": unserved})
    require_own_plant(scenario, "compare")
    if scenario.time.stop_s is None:
        cure = "Give a stop time."
        raise InputError(scenario.path, "time.stop", "a comparison needs an end", cure)
    with claimed(out, f"{scenario.name}-compare") as folder:
        # The agent goes first, because its run checks every input.
        LOG.info("Run 1 of 3: %s", totals.CONTROLLERS["agent"])
        run(scenario, folder / "agent", report=False, progress=progress, direct=True)
        for number, name in enumerate(("none", "volt_var"), 2):
            LOG.info("Run %d of 3: %s", number, totals.CONTROLLERS[name])
            with claimed(folder / name, scenario.name) as baseline:
                run_without_agent(scenario, baseline, name)
    runs = {name: read_run(folder / name) for name in ("none", "volt_var", "agent")}
    summaries = {name: one.summary for name, one in runs.items()}
    summary = {"format_version": FORMAT_VERSION, "name": scenario.name, "controllers": summaries}
    write_file(folder / SUMMARY, to_json(summary))
    write_report(folder)
    return Comparison(folder, runs)
