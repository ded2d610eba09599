"""One direct run under any controller, ours or the user's."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...federates.feeder import FeederModel
from ...federates.settings import Realtime
from ...solver.errors import InputError
from ..processes.direct import Watcher, run_direct, run_own, run_without_agent
from ..scenario import Scenario
from ..scenario.options import require_own_plant
from .controller import Adapter, Own


def run_under(
    name: str,
    own: Own | None,
    scenario: Scenario,
    folder: Path,
    progress: Callable[[float], None] = lambda time_s: None,
    watcher: Watcher | None = None,
) -> dict[str, Any]:
    """The run's totals. Without `own`, the name is that of a built-in controller."""
    if own is None and name == "agent":
        return run_direct(scenario, folder, progress, watcher=watcher)
    if own is None:
        return run_without_agent(scenario, folder, name, watcher)

    def adapt(model: FeederModel) -> Adapter:
        return Adapter(name, own, model, scenario.problem(model))

    return run_own(scenario, folder, name, adapt, progress, watcher)


def as_study(scenario: Scenario, command: str, noun: str) -> Scenario:
    """The scenario as fast as it goes, with no server. It must have our plant, and an end."""
    require_own_plant(scenario, command)
    if scenario.time.stop_s is None:
        cure = "Give a stop time."
        raise InputError(scenario.path, "time.stop", f"{noun} needs an end", cure)
    unserved = scenario.metrics.model_copy(update={"enabled": False})
    return scenario.model_copy(update={"realtime": Realtime(), "metrics": unserved})
