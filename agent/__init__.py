"""The Python API of Voltpursuit. Names are imported on first use; docs/api.md describes them."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..solver.errors import InputError, VoltpursuitError

if TYPE_CHECKING:
    from .check import check as check_scenario
    from .compare import compare as compare_controllers
    from .report import write_report
    from .runtime.folder import Run, read_run
    from .runtime.launcher import launch as run
    from .runtime.replay import replay
    from .scenario import Scenario, load_scenario
    from .solve import solve_file

__all__ = [
    "InputError",
    "Run",
    "Scenario",
    "VoltpursuitError",
    "check_scenario",
    "compare_controllers",
    "load_scenario",
    "read_run",
    "replay",
    "run",
    "solve_file",
    "write_report",
]

_HOMES = {
    "Run": (".runtime.folder", "Run"),
    "Scenario": (".scenario", "Scenario"),
    "check_scenario": (".check", "check"),
    "compare_controllers": (".compare", "compare"),
    "load_scenario": (".scenario", "load_scenario"),
    "read_run": (".runtime.folder", "read_run"),
    "replay": (".runtime.replay", "replay"),
    "run": (".runtime.launcher", "launch"),
    "solve_file": (".solve", "solve_file"),
    "write_report": (".report", "write_report"),
}

if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _HOMES[name]
        return getattr(import_module(module, __name__), attribute)

    def __dir__() -> list[str]:
        return __all__
