"""Three-phase devices whose star point is grounded in a section that has no other ground.

No current returns through such a star point, and at constant power nothing fixes the section's
voltage to ground. OpenDSS's iteration lets it drift, and may never settle. The same devices in
delta draw nearly the same line currents, and the power flow has one solution. That changes the
user's circuit, so it is only for one that OpenDSS cannot solve as written.
"""

from collections import defaultdict

import numpy as np

from ...solver.network import GROUND
from ..text import listing
from .engine import DEVICES, Engine, enabled, terminals, volts
from .grid import Grid, within_reach

MOST_UNBALANCE = 0.1  # between the greatest and the least line-to-line voltage


def reconnect_in_delta(dss: Engine, grid: Grid) -> list[str]:
    """Do so in each section where no other device returns through ground. Returns a notice.

    With a phase open, the two connections do not draw the same, and a device stays as it is.
    """
    if not (ungrounded := grid.ungrounded).any():
        return []
    ungrounded = np.append(ungrounded & within_reach(grid), False)  # GROUND is the last
    earthed: dict[int, dict[str, bool]] = defaultdict(dict)  # by section: whether each is a star
    for name in enabled(dss, *DEVICES):
        dss.Circuit.SetActiveElement(name)
        nodes = terminals(dss)[0]
        if GROUND in nodes:
            star = len(nodes) == 4 and len(set(grid.section[nodes[:3]])) == 1
            across = np.abs(volts(dss)[nodes[:3]] - volts(dss)[np.roll(nodes[:3], 1)])
            star &= bool(np.ptp(across) <= MOST_UNBALANCE * across.max())
            for section in grid.section[nodes[ungrounded[nodes]]].tolist():
                earthed[section][name] = star and bool(ungrounded[nodes[:3]].all())
    stars = [name for devices in earthed.values() if all(devices.values()) for name in devices]
    for name in stars:
        dss.Text.Command(f'edit "{name}" conn=delta')
    text = (
        "OpenDSS finds no power flow with these wye devices in a section that has no ground, so"
        " they are taken as delta"
    )
    return [f"{text}: {listing(stars)}."] if stars else []
