"""The agent or the plant by itself, in this process, on someone else's broker."""

from collections.abc import Callable
from pathlib import Path

from ...federates.helics.addresses import split_address
from ..record.folder import claim_folder, concluded
from ..scenario import Scenario
from .launcher import Progress, share_done
from .session import LOG, Host


def run_alone(
    side: str,
    loop: Callable[[Scenario, Path, Host], None],
    scenario: Scenario,
    broker: str,
    out: str | None,
    progress: Progress,
) -> Path:
    """Returns the run's folder."""
    split_address(broker)  # a slip in it is refused before the model is read
    folder = claim_folder(out, scenario.name, side if out else None)

    def ready() -> str:
        patience_s = scenario.federation.join_timeout_s
        LOG.info("Joining the federation at %s; the others have %g s to come.", broker, patience_s)
        return broker

    with concluded(folder, side):
        loop(scenario, folder, Host(ready, share_done(scenario, progress)))
    return folder
