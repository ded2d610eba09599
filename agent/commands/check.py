"""Validates a scenario's inputs, and holds our model of its feeder against the simulator."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...federates.feeder import FeederModel
from ...federates.inverters import at_rated_voltage
from ...federates.mailbox import differences
from ...federates.signals import element_names
from ...solver.arrays import Floats
from ...solver.problem import Problem
from ..processes.session import lasting
from ..scenario import Scenario, load_scenario
from ..scenario.commanded import idle_keys
from ..scenario.loading import Source
from ..scenario.simulators import open_model, open_plant
from ..scenario.slips import fleet_slips
from ..scenario.terms import agent_terms
from .reach import beyond_reach

AGREEMENT_PU = 1e-4  # the setpoints hold the limits no better than the model agrees


@dataclass(frozen=True)
class Extreme:
    """A limited voltage, as the simulator gives it."""

    probe: str
    magnitude_pu: float


@dataclass(frozen=True)
class Check:
    """What `check` found. Bad input raises `InputError` instead."""

    name: str
    model: Path
    buses: int
    nodes: int
    loads: int
    load_kw: float
    inverters: int
    pmpp_kw: float
    controls: int
    free_regulators: int
    limited_voltages: int
    outside_limits: int
    lowest: Extreme | None
    highest: Extreme | None
    voltage_error_pu: float | None  # the largest; None when either side finds no power flow
    worst_probe: str | None
    steps: int | None
    notices: tuple[str, ...]
    devices: tuple[str, ...] = ()  # of a pilot: what each is, and what it can do

    @property
    def agrees(self) -> bool:
        return self.voltage_error_pu is not None and self.voltage_error_pu <= AGREEMENT_PU

    def to_text(self) -> str:
        simulator = "GridLAB-D" if self.model.suffix.lower() == ".glm" else "OpenDSS"
        rows = {
            "Scenario": self.name,
            "Model": str(self.model),
            "Size": f"{self.buses} buses, {self.nodes} nodes",
            "Loads": f"{self.loads} (with generators and storage), drawing {self.load_kw:,.1f} kW",
            "Inverters": f"{self.inverters}, with {self.pmpp_kw:,.1f} kW of panels",
            "Controls": f"{self.controls} taps, capacitor steps and switches;"
            f" {self.free_regulators} regulators free to move",
            "Limits": f"{self.limited_voltages} voltages",
        }
        if self.lowest:  # else no voltage is known
            rows["Limits"] += f"; {self.outside_limits} outside them as the files stand"
        for label, extreme in (("Lowest", self.lowest), ("Highest", self.highest)):
            if extreme:
                rows[label] = f"{extreme.magnitude_pu:.4f} pu at {extreme.probe}"
        rows["Run"] = "has no end" if self.steps is None else f"{self.steps} steps"
        rows["Voltage error"] = "unknown: no power flow"
        if self.voltage_error_pu is not None:
            error = f"{self.voltage_error_pu:.1e} pu"
            rows["Voltage error"] = f"{error} against {simulator}, largest at {self.worst_probe}"
        lines = [f"{label:<15}{text}" for label, text in rows.items()]
        lines += ["", *self.devices] if self.devices else []
        lines += ["", *(f"Notice: {notice}" for notice in self.notices)] if self.notices else []
        verdict = "The inputs are valid."
        if not self.agrees:
            verdict = (
                f"The inputs are valid, but our model is not shown to be within {AGREEMENT_PU:g} pu"
                f" of {simulator}: setpoints may miss the limits."
            )
        return "\n".join([*lines, "", verdict])


def check(source: Source = None) -> Check:
    """Read everything that a run would, and solve the feeder both ways at its files' point."""
    scenario = load_scenario(source)
    feeder = scenario.feeder_source()
    with closing(open_model(feeder)) as model:
        problem = scenario.problem(model)
        storage = scenario.control_settings(model).storage
        scenario.tariff()
        devices: list[str] = []
        if scenario.field.device:
            from .field_check import check_field

            devices, other_side = check_field(scenario, model)
        else:
            other_side = list(_check_other_side(scenario, model))
        notices = [*model.notices, *fleet_slips(model), *other_side]
        if scenario.sweep:
            from ..studies.preflight import check_sweep

            notices += check_sweep(scenario)
        notices += scenario.limit_notices(model)
        notices += beyond_reach(model, problem, scenario.commanded(model).controls)
        notices += storage.notices
        notices += idle_keys(scenario.control, model.controls)
        network, state = model.network, model.state
        error_pu, worst, failure = _voltage_error(model)
        limited = np.isfinite(problem.v_min) | np.isfinite(problem.v_max)
        limited &= network.live_rows(network.probes.rows)
        voltage = np.where(limited, state.voltage_pu, np.nan)
        lowest, highest = (
            Extreme(network.probes.names[k], float(voltage[k])) if k is not None else None
            for k in _extremes(voltage)
        )
        live = network.nodes.energised
        return Check(
            name=scenario.name,
            model=feeder.path.resolve(),
            buses=len({bus for bus, on in zip(network.nodes.bus, live, strict=True) if on}),
            nodes=int(live.sum()),
            loads=len(network.loads.names),
            load_kw=float(state.demand_kva.real[network.live_devices(network.loads)].sum()),
            inverters=len(network.inverters.names),
            pmpp_kw=float(network.inverters.pmpp_kw.sum()),
            controls=len(model.controls),
            free_regulators=len(network.regulators.names),
            limited_voltages=int(limited.sum()),
            outside_limits=int(((voltage < problem.v_min) | (voltage > problem.v_max)).sum()),
            lowest=lowest,
            highest=highest,
            voltage_error_pu=error_pu,
            worst_probe=worst,
            steps=None if devices else lasting(scenario).time.steps,
            notices=tuple(dict.fromkeys([*notices, *failure, *_idle_settings(problem)])),
            devices=tuple(devices),
        )


def _check_other_side(scenario: Scenario, model: FeederModel) -> tuple[str, ...]:
    """Check a peer's topic mapping, or else take our own plant through its first step."""
    time = scenario.time
    if scenario.topics.foreign:
        from ...federates.helics.peers.link import check_mapping

        terms = agent_terms(scenario, "", model)
        unmapped = check_mapping(scenario.topics, terms, model, scenario.path)
        return (*unmapped, *scenario.plant_settings(model).notices)

    source = scenario.plant_source()
    notices: tuple[str, ...] = ()
    if source == scenario.feeder_source():
        settings = scenario.plant_settings(model)
    else:
        with closing(open_model(source)) as other:
            settings = scenario.plant_settings(other)
            notices = tuple(f"In the plant's model: {notice}" for notice in other.notices)
            peer = f"The plant's model {scenario.plant.model}"
            notices += differences(element_names(model), element_names(other), peer)
    with closing(open_plant(source, settings)) as plant:
        notices += plant.notices
        if np.isnan(plant.advance(time.start_s).voltage_pu).all():
            notices += ("The plant finds no power flow at the start of the run.",)
    return (*settings.notices, *notices)


def _voltage_error(model: FeederModel) -> tuple[float | None, str | None, list[str]]:
    """The largest difference of any probe's phasor, where it lies, and why there is none."""
    from ...solver.flow import PowerFlow

    network, state = model.network, model.state
    live = network.live_rows(network.probes.rows)
    theirs = np.where(network.nodes.energised, model.node_voltages(), 0.0)
    if not np.isfinite(theirs).all():
        return None, None, []
    pv_kva = at_rated_voltage(network.inverters, state.pv_kw + 1j * state.pv_kvar, theirs)
    ours = PowerFlow(network).solve(state.demand_kva, pv_kva)
    if ours is None:
        return None, None, ["Our power flow finds no solution where the simulator does."]
    error = np.where(live, np.abs(network.probes.rows @ (ours - theirs)), 0.0)
    return float(error.max()), network.probes.names[error.argmax()], []


def _extremes(values: Floats) -> tuple[int | None, int | None]:
    if np.isnan(values).all():
        return None, None
    return int(np.nanargmin(values)), int(np.nanargmax(values))


def _idle_settings(problem: Problem) -> list[str]:
    network, notices = problem.network, []
    if not network.inverters.names and not problem.generators:
        notices.append("The model has no inverter to control. Add some with [[pv]] tables.")
    if problem.ampacity and not network.lines.names:
        notices.append("Ampacity limits are on, but no line of the model has a rating.")
    return notices
