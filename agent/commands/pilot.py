"""The agent on real devices, and the simulator as such devices."""

import os
from pathlib import Path

from ..processes.field import run_pilot, serve_plant
from ..processes.session import Progress, claimed, share_done
from ..scenario import Scenario
from ..scenario.field import check_pilot

PILOT_FILE = "pilot.toml"


def pilot(scenario: Scenario, out: str | os.PathLike[str] | None, progress: Progress) -> None:
    """It ends only by an interrupt or an error."""
    check_pilot(scenario)
    with claimed(out, scenario.name) as folder:
        run_pilot(scenario, folder, lambda time_s: progress(time_s, None))


def serve(
    scenario: Scenario,
    address: tuple[str, int],
    out: str | os.PathLike[str] | None,
    pilot_file: Path | None,
    progress: Progress,
) -> Path:
    """Returns the run's folder."""
    with claimed(out, scenario.name) as folder:
        written = (pilot_file or folder / PILOT_FILE).absolute()
        serve_plant(scenario, folder, address, written, share_done(scenario, progress))
    return folder
