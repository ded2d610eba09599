"""Small synthetic networks, and the published cases, for the paper's method and the bound."""

import contextlib
import csv

from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.matpower import read_case
from voltpursuit.solver.problem import Conditions

# With no losses and no flow limit, both units run at 20 per MWh: 50 and 25 MW, for 1125 an hour.
TWO_BUSES = """
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 75 20 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 Inf -Inf 1 100 1 Inf 0; 2 0 0 50 -50 1 100 1 100 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];
mpc.gencost = [2 0 0 3 0.1 10 0 0 0 0; 2 0 0 3 0.2 10 0 0 0 0];
"""
# Edits of that case, each with its least cost worked out by hand.
VARIANTS = {
    "quadratic": ("", 1125.0),
    "flow limit": ("mpc.branch(1, 6) = 30; mpc.branch(1, 4) = 2e-3;", 1245.0),
    "piecewise": ("mpc.gencost(1, :) = [1 0 0 3 0 0 60 600 100 1800];", 795.0),
    "angle limit": ("mpc.branch(1, 12:13) = asin(0.03 / 1.21) * 180 / pi * [-1 1];", 1245.0),
    "switch": ("mpc.branch(1, 4) = 1e-7;", 1125.0),
    "one bus": ("mpc.bus(1, 2) = 4;", 1875.0),
    "no cost": ("mpc.gencost(:, 4) = 0;", 0.0),
}

# Unbalanced, with loads of every law and connection. Too high in the sun, too low at night.
FEEDER = """
new circuit.small basekv=4.16 pu=1.03 bus1=head mvasc3=2000 mvasc1=2000
new line.first bus1=head bus2=mid r1=0.4 x1=0.4 r0=0.8 x0=1.2 length=2 units=km normamps=100
new line.second like=first bus1=mid bus2=end
new load.shop bus1=mid kv=4.16 kw=200 kvar=60 model=2
new load.pump bus1=end.2.3 phases=1 conn=delta kv=4.16 kw=60 kvar=30 model=5
new load.house bus1=end.1 phases=1 kv=2.4 kw=60 kvar=20 vminpu=0.05 vlowpu=0.01
new generator.diesel bus1=mid kv=4.16 kw=0.001 pf=1 vminpu=0.5 vmaxpu=1.5
new pvsystem.roof bus1=mid.3 phases=1 kv=2.4 pmpp=150 kva=165 vminpu=0.5 vmaxpu=1.5
new pvsystem.field bus1=end kv=4.16 pmpp=900 kva=990 vminpu=0.5 vmaxpu=1.5
set voltagebases=[4.16]
calcvoltagebases
"""
PRICED = "[cost]\ncurtailment = { quadratic = 1.0 }\nreactive = { quadratic = 0.5 }\n"
SETTINGS = {
    "default cost": "",
    "paper's cost": PRICED,
    "power factor": "[limits]\nmin_power_factor = 0.98\n" + PRICED,
    "ampacity": "[limits]\nampacity = true\n" + PRICED,
    "losses": PRICED + "losses = 300.0\n",
    "generator": PRICED
    + """generation = { quadratic = 0.1, linear = 200.0 }
    [[generator]]
    name = "generator.diesel"
    p_max_kw = 100
    q_min_kvar = -50
    cost = { linear = 20.0 }
    """,
}


def two_buses(folder, edits=""):
    (folder / "two.m").write_text(TWO_BUSES + edits)
    return read_case(folder / "two.m")


def small_feeder(folder, settings="", more=""):
    """The scenario file of `FEEDER`."""
    (folder / "small.dss").write_text(FEEDER + more)
    (folder / "small.toml").write_text(f'[feeder]\nmodel = "small.dss"\n{settings}')
    return folder / "small.toml"


def operating_point(path):
    scenario = load_scenario(path)
    with contextlib.closing(open_model(scenario.feeder_source())) as model:
        return scenario.problem(model), Conditions(model.state.demand_kva, model.state.available_kw)


def published(shared, name):
    """One of the paper's cases, and its row of reference figures."""
    with (shared / "data/matpower/reference.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["case"] == name)
    return read_case(shared / f"data/matpower/{name}.m"), row
