"""One scenario with no control, with IEEE 1547's local curves and with the agent."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ...federates.text import aligned
from ..processes.session import Progress, claimed, share_done
from ..record.files import to_json, write_file
from ..record.folder import FORMAT_VERSION, SUMMARY, Run, read_run
from ..record.notebook import notebook_html
from ..report import totals, write_report
from ..scenario.loading import Source
from ..scenario.options import prepare
from ..studies.controlled import as_study, run_under
from ..studies.controller import Controllers, by_name, folder_name

LOG = logging.getLogger("voltpursuit.compare")


@dataclass(frozen=True)
class Comparison:
    """The runs under "none", "volt_var", "agent" and the user's own, each in a subfolder."""

    folder: Path
    runs: Mapping[str, Run]

    def to_text(self) -> str:
        summaries = {name: one.summary for name, one in self.runs.items()}
        lines = aligned(totals.comparison_table(summaries))
        report = f"Report: {self.folder / 'report.html'}"
        lines += ["", *totals.comparison_warnings(summaries)]
        return "\n".join([*lines, totals.OUTSIDE, totals.BASELINE, report])

    def _repr_html_(self) -> str:
        return notebook_html(self.folder, {})


def compare(
    source: Source = None,
    out: str | os.PathLike[str] | None = None,
    *,
    progress: Progress | None = None,
    controllers: Controllers | None = None,
) -> Comparison:
    """Run a scenario under each controller, as fast as it goes, and write one report.

    `controllers` adds the caller's own. `progress` follows the agent's run.
    """
    scenario, own = as_study(prepare(source), "compare", "a comparison"), by_name(controllers)
    homes = {name: folder_name(name) for name in ("none", "volt_var", *own, "agent")}
    with claimed(out, f"{scenario.name}-compare") as folder:
        # The agent goes first, because its run checks every input.
        for number, name in enumerate(("agent", "none", "volt_var", *own), 1):
            LOG.info("Run %d of %d: %s", number, len(homes), totals.label(name))
            followed = share_done(scenario, progress if name == "agent" else None)
            with claimed(folder / homes[name], scenario.name) as home:
                run_under(name, own.get(name), scenario, home, followed)
    runs = {name: read_run(folder / home) for name, home in homes.items()}
    summary = {
        "format_version": FORMAT_VERSION,
        "name": scenario.name,
        "controllers": {name: one.summary for name, one in runs.items()},
        "folders": homes,
    }
    write_file(folder / SUMMARY, to_json(summary))
    write_report(folder)
    return Comparison(folder, runs)
