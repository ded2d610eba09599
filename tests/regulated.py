"""A synthetic feeder with a tap changer, line regulators in series with it, and a capacitor."""

import numpy as np

from voltpursuit.agent import load_scenario, run

STEP = 0.00625
MODEL = """\
clear
new circuit.valley basekv=69 pu=1.0 bus1=grid mvasc3=900 mvasc1=900
new transformer.sub buses=[grid head] conns=[delta wye] kvs=[69 12.47] kvas=[8000 8000] xhl=6
new regcontrol.sub transformer=sub winding=2 vreg=122 band=2 ptratio=60
new linecode.wire r1=0.4 x1=0.45 r0=0.7 x0=1.2 c1=0 c0=0 units=km
new line.first bus1=head bus2=mid linecode=wire length=6 units=km
new transformer.rega phases=1 buses=[mid.1 out.1] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
new transformer.regb phases=1 buses=[mid.2 out.2] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
new transformer.regc phases=1 buses=[mid.3 out.3] kvs=[7.2 7.2] kvas=[2000 2000] xhl=0.01
new regcontrol.rega transformer=rega winding=2 vreg=121 band=2 ptratio=60
new regcontrol.regb transformer=regb winding=2 vreg=121 band=2 ptratio=60
new regcontrol.regc transformer=regc winding=2 vreg=121 band=2 ptratio=60
new line.second bus1=out bus2=end linecode=wire length=8 units=km
new capacitor.bank bus1=end kv=12.47 numsteps=2 kvar=[150 150]
new capcontrol.bank capacitor=bank element=line.second terminal=2 type=voltage ptratio=60
~ on=110 off=114 deadtime=0
new load.town bus1=head kv=12.47 kw=800 kvar=250 model=2
new load.mill bus1=mid kv=12.47 kw=900 kvar=300 vminpu=0.7 vmaxpu=1.3
new load.dairy bus1=end kv=12.47 kw=1200 kvar=400 model=5 vminpu=0.7 vmaxpu=1.3
new load.pump bus1=end.1 phases=1 kv=7.2 kw=120 kvar=40 vminpu=0.7 vmaxpu=1.3
new pvsystem.farm bus1=end kv=12.47 kva=3150 pmpp=3000 %cutin=0 %cutout=0 vminpu=0.7 vmaxpu=1.3
set voltagebases=[69 12.47] maxcontroliter=100
calcvoltagebases
"""
EVERYTHING = {"taps": True, "capacitors": True}
# Minutes, load and sun: from a bright noon to a heavy evening, which local controls cannot hold.
AFTERNOON = [(0, 0.3, 1000), (10, 0.3, 1000), (40, 1.3, 0), (60, 1.3, 0)]


def scenario(folder, rows=AFTERNOON, model=MODEL, **tables):
    (folder / "valley.dss").write_text(model)
    minutes = np.arange(rows[-1][0] + 1)
    load, sun = (np.interp(minutes, *np.array(rows).T[[0, column]]) for column in (1, 2))
    lines = (f"{60 * m},{a},{b}" for m, a, b in zip(minutes, load, sun, strict=True))
    (folder / "day.csv").write_text("\n".join(["time_s,load,sun", *lines]))
    day = str(folder / "day.csv")
    given = {
        "feeder": {"model": str(folder / "valley.dss")},
        "time": {
            "start": "00:00",
            "stop": "{:02}:{:02}".format(*divmod(rows[-1][0], 60)),
            "step_s": 60,
            "interval_s": 60,
        },
        "profiles": {
            "load": {"file": day, "column": "load"},
            "irradiance": {"file": day, "column": "sun"},
        },
        "limits": {"min_power_factor": 0.9},
        "control": EVERYTHING,
        "metrics": {"enabled": False},
    }
    for name, keys in tables.items():
        merged = name != "control" and isinstance(keys, dict)
        given[name] = given.get(name, {}) | keys if merged else keys
    return load_scenario(given)


def played(folder, *arguments, **tables):
    out = folder / f"run{len(list(folder.glob('run*')))}"
    return run(scenario(folder, *arguments, **tables), out, report=False, direct=True)


def commands(finished):
    """For each control, its times and positions."""
    found = {}
    for row in finished.table("positions").to_pylist():
        found.setdefault(row["control"], []).append((row["time_s"], row["position"]))
    return {name: np.array(rows).T for name, rows in found.items()}


def alarms(finished, name):
    details = finished.table("events")["detail"].to_pylist()
    return [line for line in details if f"alarm={name} " in line]
