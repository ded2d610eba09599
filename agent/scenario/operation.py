"""The scenario tables about faults and about the run's record."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from ...federates.section import Section
from ...federates.settings import Share


class Safety(Section):
    """What the inverters do when there is no fresh answer."""

    hold_s: NonNegativeFloat = 300.0  # simulated time for which the last setpoints stay in force
    stale_s: PositiveFloat | None = None  # the age that makes an input stale; default 2.5 intervals
    deadline_s: PositiveFloat | None = None  # wall time of a solve; in real time 70% of an interval
    safe_p_ratio: Share = 1.0  # the safe state's limit on P, as a share of each inverter's kVA
    safe_q_ratio: float = Field(0.0, ge=-1.0, le=1.0)  # its Q, likewise; negative absorbs
    max_load_kva: PositiveFloat | None = None  # a larger demand is absurd; default from the model


class Record(Section):
    """How the run's folder is written."""

    flush_s: float = Field(2.0, ge=0.05, le=3600.0)  # the most wall time that a crash can lose
    inputs: bool = True  # keep every measurement, so that the run can be replayed
    voltages: bool = False  # keep the voltage of every bus at every step of the plant
