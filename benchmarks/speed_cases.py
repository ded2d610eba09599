"""The feeders and the sequences of intervals on which solvers are timed."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voltpursuit.agent.scenario import Scenario
from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.federates.feeder import FeederModel
from voltpursuit.solver.arrays import Floats
from voltpursuit.solver.problem import Conditions

from .studies import SCENARIOS, SHARED, shared_scenario

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from opendss_judge import Judge

PV_LAW = "irradiance=1 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=1.5"


@dataclass(frozen=True)
class Interval:
    """One operating point, for our solvers and in OpenDSS's terms."""

    conditions: Conditions
    irradiance_w_m2: Floats
    load_mult: float | None = None
    load_factors: Floats | None = None


def feeder_file(name: str, folder: Path) -> Path:
    if name != "ckt5":
        return SCENARIOS / f"{name}_pv.dss"
    path = folder / f"{name}.dss"
    path.write_text("\n".join(_ckt5()))
    return path


def at_noon(path: Path) -> Scenario:
    """The paper's quadratic costs."""
    return shared_scenario("ieee123_noon", {"feeder": {"model": str(path)}})


def under_cloud(path: Path, minutes: int) -> Scenario:
    """The default cost, from 10:00."""
    span = {"stop": f"{10 + minutes // 60}:{minutes % 60:02}", "step_s": 20}
    return shared_scenario("ieee123_cloud", {"feeder": {"model": str(path)}, "time": span})


def random_intervals(model: FeederModel, count: int) -> list[Interval]:
    """Each load and each inverter's sun within 3% of its mean, drawn anew every interval."""
    random, state = np.random.default_rng(7), model.state
    intervals = []
    for _ in range(count):
        loads = random.uniform(0.97, 1.03, len(state.demand_kva))
        sun = 970.0 * random.uniform(0.97, 1.03, len(state.irradiance_w_m2))
        conditions = Conditions(state.demand_kva * loads, model.available_kw(sun))
        intervals.append(Interval(conditions, sun, load_factors=loads))
    return intervals


def profile_intervals(scenario: Scenario) -> list[Interval]:
    settings, span = scenario.plant_settings(), scenario.time
    plant = open_plant(scenario.plant_source(), settings)
    intervals = []
    for time_s in np.arange(span.start_s, span.stop_s, span.interval_s):
        state = plant.advance(float(time_s))
        conditions = Conditions(state.demand_kva, state.available_kw)
        intervals.append(Interval(conditions, state.irradiance_w_m2, settings.load.at(time_s)))
    plant.close()
    return intervals


def _ckt5() -> list[str]:
    """EPRI's circuit 5 at light load, with synthetic PV at every fourteenth load."""
    lines = [
        f'redirect "{SHARED / "data/opendss/ckt5/Master_ckt5.dss"}"',
        "vsource.source.pu=1.035",
        "batchedit load..* vmaxpu=1.2",  # IPOPT fails on a law that jumps at the limit
        "set mode=snapshot loadmult=0.4 maxiterations=200",
        "solve",
        "set controlmode=off",
    ]
    dss = Judge(SHARED / "data/opendss/ckt5/Master_ckt5.dss").dss
    sites = [(dss.CktElement.BusNames()[0], x.Phases(), x.kV()) for x in dss.Loads][::14]
    for k, (bus, phases, kv) in enumerate(sites):
        size = "pmpp=40 kva=44"
        lines.append(f"new pvsystem.pv{k} bus1={bus} phases={phases} kv={kv} {size} {PV_LAW}")
    return [*lines, "solve"]
