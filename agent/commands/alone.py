"""The agent or the plant by itself, in this process, on someone else's broker."""

import logging
from collections.abc import Callable
from pathlib import Path

from ...federates.helics.addresses import split_address
from ..processes.federate import Host
from ..processes.session import Progress, claimed, share_done
from ..scenario import Scenario
from ..scenario.options import refuse_devices

LOG = logging.getLogger("voltpursuit")


def run_alone(
    side: str,
    loop: Callable[[Scenario, Path, Host], None],
    scenario: Scenario,
    broker: str,
    out: str | None,
    progress: Progress,
) -> Path:
    """Returns the run's folder."""
    refuse_devices(scenario, f"{side} --broker")
    split_address(broker)  # a slip in it is refused before the model is read

    def ready() -> str:
        patience_s = scenario.federation.join_timeout_s
        LOG.info("Joining the federation at %s; the others have %g s to come.", broker, patience_s)
        return broker

    with claimed(out, scenario.name, side if out else None) as folder:
        loop(scenario, folder, Host(ready, share_done(scenario, progress)))
    return folder
