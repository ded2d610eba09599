"""A small synthetic GLM feeder to add objects to, and GridLAB-D alone as the judge."""

import json
import subprocess
import sys
from contextlib import closing

import numpy as np

from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.federates.feeder import FeederSource, PlantSettings
from voltpursuit.federates.gridlabd.worker import number
from voltpursuit.solver.flow import PowerFlow

START_S, VOLTS = 36000.0, 2400
FEEDER = """\
clock { timezone PST8; starttime '2023-04-03 10:00:00'; stoptime '2023-04-03 14:00:00'; }
module powerflow { solver_method NR; }
module generators;
module tape;
object line_configuration { name wire; z11 0.5+0.7j; z22 0.5+0.7j; z33 0.5+0.7j; }
object node { name head; bustype SWING; phases ABCN; nominal_voltage 2400; }
object overhead_line { name span; from head; to yard; phases ABCN; length 5280;
    configuration wire; }
object meter { name yard; phases ABCN; nominal_voltage 2400; }
object load {
    name pump; parent yard; phases ABCN; nominal_voltage 2400;
    constant_power_A 40000+9000j; constant_power_B 30000+9000j; constant_power_C 20000+9000j;
}
"""
SWEPT = FEEDER.replace("NR", "FBS")
_PLAIN = """
import gridlabd, json, os, sys
core = gridlabd.DirectGridLabD()
core.load_glm(["feeder.glm"])
core.set_global("stoptime", sys.argv[1])
assert core.run() == gridlabd.GLDErrorCode.SUCCESS
core.set_global("complex_format", "%+.12lg%+.12lg%c")
with open("plain.json", "w") as file:
    json.dump([core.get_property(*name.split("."))[1] for name in sys.argv[2:]], file)
os._exit(0)
"""


def plain(folder, text, *properties, at="10:00:01"):
    """Properties such as "yard.voltage_A", when GridLAB-D alone has run the model up to a time."""
    (folder / "feeder.glm").write_text(text)
    command = [sys.executable, "-c", _PLAIN, f"2023-04-03 {at}", *properties]
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=120)
    return [number(value) for value in json.loads((folder / "plain.json").read_text())]


def started(folder, text, added=(), **settings):
    (folder / "feeder.glm").write_text(text)
    source = FeederSource(folder / "feeder.glm", added, folder / "study.toml")
    return closing(open_plant(source, PlantSettings(start_s=START_S, **settings)))


def volts(plant, measured, probe="yard.a"):
    return VOLTS * measured.voltage_pu[plant.model.network.probes.names.index(probe)]


def position(plant, measured, name):
    return measured.positions[plant.model.controls.names.index(name)]


def told(plant):
    return " ".join([*plant.model.notices, *plant.notices])


def flow_error_pu(plant, measured):
    """How far the agent's model, told only what is published, lies from GridLAB-D."""
    network = plant.model.network_at(measured.positions)
    v = PowerFlow(network).solve(measured.demand_kva, measured.pv_kw + 1j * measured.pv_kvar)
    live = network.live_rows(network.probes.rows)
    assert np.array_equal(np.isnan(measured.voltage_pu), ~live)
    return abs(abs(network.probes.rows @ v) - measured.voltage_pu)[live].max()
