"""One scenario with no control, with IEEE 1547's local curves and with the agent."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ...federates.settings import Realtime
from ...solver.errors import InputError
from ..loop.plant import run_without_agent
from ..processes.launcher import Progress, launch, prepare
from ..record.folder import (
    FORMAT_VERSION,
    SUMMARY,
    Run,
    claim_folder,
    concluded,
    to_json,
    write_file,
)
from ..report import totals, write_report
from ..scenario.loading import Source

LOG = logging.getLogger("voltpursuit.compare")


@dataclass(frozen=True)
class Comparison:
    """The runs under "none", "volt_var" and "agent", each in a subfolder of that name."""

    folder: Path
    runs: Mapping[str, Run]

    def to_text(self) -> str:
        summaries = {name: run.summary for name, run in self.runs.items()}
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
    scenario = prepare(source).model_copy(update={"realtime": Realtime()})
    if scenario.time.stop_s is None:
        cure = "Give a stop time."
        raise InputError(scenario.path, "time.stop", "a comparison needs an end", cure)
    folder = claim_folder(out, f"{scenario.name}-compare")
    with concluded(folder):
        # The agent goes first, because its run checks every input.
        LOG.info("Run 1 of 3: %s", totals.CONTROLLERS["agent"])
        agent = launch(scenario, folder / "agent", report=False, progress=progress)
        runs = {}
        for number, name in enumerate(("none", "volt_var"), 2):
            LOG.info("Run %d of 3: %s", number, totals.CONTROLLERS[name])
            runs[name] = run_without_agent(scenario, folder / name, name == "volt_var")
        runs["agent"] = agent
    summaries = {name: run.summary for name, run in runs.items()}
    summary = {"format_version": FORMAT_VERSION, "name": scenario.name, "controllers": summaries}
    write_file(folder / SUMMARY, to_json(summary))
    write_report(folder)
    return Comparison(folder, runs)
