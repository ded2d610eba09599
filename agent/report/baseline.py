"""The run without control that a report is held against, or why there is none."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ...solver.errors import VoltpursuitError
from ..record.folder import Run
from .study import Columns, Study, plant_columns

Simulate: TypeAlias = Callable[[Run], Any]
_ABSENT = "The voltages without control are not shown."


class Baseline(NamedTuple):
    steps: Columns | None  # as the study's own, over the same time
    note: str = ""


def read_baseline(study: Study, simulate: Simulate | None, compared: Run | None = None) -> Baseline:
    """`compared` is the run without control of a comparison."""
    run, times_s = study.run, study.steps["time_s"]
    if run.summary["controller"] == "none" or not len(times_s) or study.watching:
        return Baseline(None)
    if not study.measured:
        why = "That takes a second run of the same feeder, and this folder has no simulator's."
        return Baseline(None, f"{_ABSENT} {why}")
    table, note = compared.table("plant") if compared else run.table("no_control"), ""
    if not table.num_rows or table["time_s"][-1].as_py() < times_s[-1]:
        if simulate is None:
            return Baseline(None, f"{_ABSENT} The run did not record them to its end.")
        try:
            table = simulate(run)
        except VoltpursuitError as error:
            return Baseline(None, f"{_ABSENT} They cannot be simulated now. {error}")
        note = "The run without control was simulated for this report, from the scenario's files."
    steps = plant_columns(table)
    within = steps["time_s"] <= times_s[-1]
    return Baseline({name: column[within] for name, column in steps.items()}, note)
