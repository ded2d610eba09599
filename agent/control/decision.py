"""What the controller is told, and what it answers."""

from dataclasses import dataclass, field
from typing import Literal

from ...federates.signals import Setpoints
from ...solver.arrays import Floats
from ...solver.driver import FAIR_ITERATIONS, Budget
from ...solver.solution import Charge, Slack, Status
from .positions.terms import Commanded, Devices
from .storage.settings import StorageSettings, StorageState


@dataclass(frozen=True)
class ControlSettings:
    method: Literal["fast", "paper"] = "fast"
    qp: Literal["dual", "osqp"] = "dual"
    interval_s: float = 60.0
    horizon_s: float = 0.0  # how far past its measurement a setpoint must hold; 0: no margins
    delay_s: float = 0.0  # the age of a measurement when it is sent
    margins: bool = True  # False: the plain optimum, with no thought for the regulators either
    feedback: bool = True  # correct the model with measured voltages
    metered_demand: bool = False  # demands are metered at the present voltage, not the rated one
    holds_power_factor: bool = True  # False: an inverter keeps its Q whatever its P does
    fair: bool = False  # curtail every inverter by the same share
    ramp_kw_per_s: float | None = None  # per kVA of rating
    ramp_kvar_per_s: float | None = None  # per kVA of rating
    commanded: Commanded = field(default_factory=Commanded)  # taps and capacitors
    storage: StorageSettings = field(default_factory=StorageSettings)

    @property
    def most_iterations(self) -> int:
        """The subproblems that one decision may take."""
        return FAIR_ITERATIONS if self.fair else Budget.max_iterations


@dataclass(frozen=True, eq=False)
class Decision:
    """Setpoints for one interval. Status and slacks speak of the user's limits at `time_s`."""

    time_s: float
    setpoints: Setpoints
    available_kw: Floats
    status: Status
    cost: float
    iterations: int
    solve_s: float
    slacks: tuple[Slack, ...]
    v_min_pu: float  # expected under the setpoints, over the limited probes
    v_max_pu: float
    model_error_pu: float = 0.0  # largest gap between measured and modelled voltage; NaN: no meter
    margin_pu: float = 0.0  # the widest margin kept
    unresponsive: tuple[str, ...] = ()  # inverters that have tripped or ignore their setpoints
    de_energised: tuple[str, ...] = ()  # buses that the model's files feed and a switch has cut off
    stopped_early: bool = False  # by the deadline or the iteration limit
    fairness_kw: float = 0.0  # curtailment that equal shares add to the plain optimum's
    charges: tuple[Charge, ...] = ()  # the limits that account for most of the curtailment
    devices: Devices | None = None  # the commanded taps and capacitors, if there are any
    storage: StorageState | None = None  # likewise the batteries
