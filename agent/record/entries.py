"""What the agent's loop hands to its record for each interval."""

from typing import NamedTuple

from ...federates.signals import Measurement, Setpoints
from ...solver.arrays import Floats
from ..control.decision import Decision

NO_LIMIT = -1


class Reply(NamedTuple):
    """What goes out for one interval."""

    setpoints: Setpoints
    available_kw: Floats
    decision: Decision | None
    fallback: str = ""  # "hold" or "safe" when the setpoints are not the decision's
    cause: str = ""  # "solver_failure", "stale_input" or "overdue"

    @property
    def status(self) -> str:
        return "failed" if self.fallback or self.decision is None else self.decision.status

    @property
    def largest_slack_pu(self) -> float:
        return self.decision.slacks[0].per_unit if self.decision and self.decision.slacks else 0.0


class Interval(NamedTuple):
    measurement: Measurement  # as the controller was given it
    skipped: str
    iteration_limit: int  # where a deadline cut the solve short, or NO_LIMIT
    reply: Reply
    rejected: int
    deadline_missed: bool
    latency_s: float
    troubled: bool = False  # some device in the field was, other than asleep
