"""The Python API of Voltpursuit. Names are imported on first use; docs/api.md describes them."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..solver.errors import InputError, VoltpursuitError

if TYPE_CHECKING:
    from .commands.check import check as check_scenario
    from .commands.compare import compare as compare_controllers
    from .commands.replay import replay
    from .commands.report import write_report
    from .commands.run import run
    from .commands.solve.point import solve_file
    from .commands.sweep import sweep
    from .record.folder import Run, read_run
    from .scenario import Scenario, load_scenario
    from .studies.controller import Controller, Measurements

__all__ = [
    "Controller",
    "InputError",
    "Measurements",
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
    "sweep",
    "write_report",
]

_HOMES = {
    "Controller": (".studies.controller", "Controller"),
    "Measurements": (".studies.controller", "Measurements"),
    "Run": (".record.folder", "Run"),
    "Scenario": (".scenario", "Scenario"),
    "check_scenario": (".commands.check", "check"),
    "compare_controllers": (".commands.compare", "compare"),
    "load_scenario": (".scenario", "load_scenario"),
    "read_run": (".record.folder", "read_run"),
    "replay": (".commands.replay", "replay"),
    "run": (".commands.run", "run"),
    "solve_file": (".commands.solve.point", "solve_file"),
    "sweep": (".commands.sweep", "sweep"),
    "write_report": (".commands.report", "write_report"),
}

if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _HOMES[name]
        return getattr(import_module(module, __name__), attribute)

    def __dir__() -> list[str]:
        return __all__
