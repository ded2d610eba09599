"""Our power flow's error on the public OpenDSS feeders, and what a plant step costs.

python -m benchmarks.opendss [--steps N]
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from voltpursuit.federates.feeder import AddedPV, FeederModel, FeederSource, PlantSettings
from voltpursuit.federates.opendss.model import OpenDSSModel
from voltpursuit.federates.opendss.plant import OpenDSSPlant
from voltpursuit.federates.series import Profile
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.flow import PowerFlow

from .studies import SCENARIOS
from .tables import heading, row

FEEDERS = (
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "NEVTestCase/NEVMASTER.DSS",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
)


def error_pu(model: FeederModel) -> float:
    state = model.state
    ours = PowerFlow(model.network).solve(state.demand_kva, state.pv_kw + 1j * state.pv_kvar)
    if ours is None:
        return np.inf
    return float(np.abs(ours - model.node_voltages())[model.network.nodes.energised].max())


def light_and_sunny(path: Path, model: FeederModel) -> FeederModel:
    """The feeder at 40% load, with PV of 80% of the nominal load at every bus that has one."""
    load_kw: dict[str, float] = defaultdict(float)
    branches = model.network.loads.branches
    for node, device, share in zip(branches.start, branches.device, branches.share, strict=True):
        load_kw[model.network.nodes.bus[node]] += share * model.state.demand_kva[device].real
    added = tuple(AddedPV(f"at_{bus}", bus, 0.8 * kw, kw) for bus, kw in load_kw.items())
    with tempfile.TemporaryDirectory() as folder:
        light = Path(folder, "light.dss")
        light.write_text(f'Redirect "{path}"\nSet LoadMult=0.4\n')
        return OpenDSSModel(FeederSource(light, added))


def step_seconds(path: Path, steps: int) -> tuple[float, float]:
    """CPU time of a plant step with every inverter moving, and of OpenDSS's bare solve."""
    times = np.arange(float(steps))
    wave = 1 + 0.03 * np.sin(times)
    settings = PlantSettings(load=Profile(times, 0.4 * wave), irradiance=Profile(times, 800 * wave))
    plant = OpenDSSPlant(FeederSource(path), settings)
    kva = plant.model.network.inverters.kva
    plant.apply(Setpoints(kva, -kva))
    start = time.process_time()
    for time_s in times.tolist():
        plant.advance(time_s)
    middle, solution = time.process_time(), plant.model.dss.Solution
    for factor in wave.tolist():
        solution.LoadMult(0.4 * factor)
        solution.SolveSnap()
    return (middle - start) / steps, (time.process_time() - middle) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    steps = parser.parse_args().steps
    heading("The largest error, in pu.", "Feeder | Nodes | Nominal load | 40% load, with PV")
    for name in FEEDERS:
        path = SCENARIOS.parent / "data" / "opendss" / name
        model = OpenDSSModel(FeederSource(path))
        errors = error_pu(model), error_pu(light_and_sunny(path, model))
        row(f"`{name}`", model.network.size, *(f"{error:.0e}" for error in errors))
    heading("CPU time.", "Feeder | Plant step | Over OpenDSS's bare solve")
    for size in (37, 123, 8500):
        step, bare = step_seconds(SCENARIOS / f"ieee{size}_pv.dss", steps)
        row(f"IEEE {size}", f"{1e3 * step:.2f} ms", f"{step / bare:.1f} times")


if __name__ == "__main__":
    main()
