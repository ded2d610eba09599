"""The folder of a synthetic run of any length, written with the product's own table writer."""

import json

import numpy as np

from voltpursuit.agent.record.tables import SCHEMAS, Parts, make_table, per_inverter

DAY_S = 86400


def write_run(folder, buses, *, days=1, step_s=900, start="00:00", name="synthetic", sides="ap"):
    """A line of buses with an inverter at the first 40. The last ones sag every evening.

    The voltage has one spike, to 1.09 pu. `sides` says whose tables exist: agent, plant.
    """
    random = np.random.default_rng(1)
    times = np.arange(0, days * DAY_S, step_s, dtype=float)
    hour, count = times % DAY_S / 3600, len(times)
    sun = np.sin((hour - 6) * np.pi / 12).clip(min=0) * random.uniform(0.6, 1, count)
    sag = 0.03 * np.exp(-((hour - 19) ** 2))
    low, high = 0.965 - sag, 1.0 + 0.05 * sun
    high[count // 2] = 1.09
    shared = {"time_s": times, "v_min_pu": low, "v_max_pu": high, "available_kw": 1000 * sun}
    infeasible, inverters = low < 0.95, buses[:40]
    tables = {}
    if "p" in sides:
        measured = shared | {"violation_pu": np.maximum(high - 1.05, 0.95 - low).clip(min=0)}
        tables["plant"] = _table("plant", **measured, pv_kw=990 * sun, pv_kvar=-200 * sun)
        higher = {"v_max_pu": high + 0.02 * sun}
        tables["no_control"] = _table("plant", **measured | higher, pv_kw=1000 * sun)
    if "a" in sides:
        tables["intervals"] = _table(
            "intervals",
            **shared,
            status=np.where(infeasible, "infeasible", "optimal"),
            solve_s=random.lognormal(-7, 0.4, count),
            iterations=np.full(count, 2),
            curtailed_kw=10 * sun,
        )
        each = np.outer(sun, np.full(len(inverters), 1 / len(inverters)))
        tables["setpoints"] = per_inverter(
            "setpoints", times, inverters, p_kw=990 * each, q_kvar=-200 * each, available_kw=each
        )
        sagging = buses[::-1][:15]
        depth = np.outer(0.95 - low[infeasible], np.linspace(1, 0.5, len(sagging))).ravel()
        tables["slacks"] = make_table(
            "slacks",
            time_s=times[infeasible].repeat(len(sagging)),
            constraint=["voltage_min"] * len(depth),
            element=sagging * infeasible.sum(),
            phase=["a"] * len(depth),
            value=depth,
            unit=["pu"] * len(depth),
        )
    for table_name, table in tables.items():
        parts = Parts(folder, table_name)
        for batch in range(0, table.num_rows, 20_000):
            parts.add(table.slice(batch, 20_000))
            parts.write()
    energy = {"available_kwh": 100.0, "curtailed_kwh": 1.0, "reactive_kvarh": 20.0}
    summary = {
        "name": name,
        "state": "finished",
        "scenario": {"time": {"start": start, "stop": "never", "step_s": step_s}},
        "v_min_pu": low.min(),
        "v_max_pu": high.max(),
        "inverters": dict.fromkeys(inverters, energy),
        **energy,
    }
    if "p" in sides:
        summary |= {"steps": count, "steps_outside": int(infeasible.sum()) + 1}
    if "a" in sides:
        summary |= {"intervals": count, "infeasible_intervals": int(infeasible.sum())}
    along = np.linspace(0, 1, len(buses))
    files = {"summary": summary, "feeder": _feeder(buses, inverters, along)}
    if "p" in sides:
        files["extremes"] = {
            which: {"time_s": times[row], "voltage_pu": list(1 + (pu[row] - 1) * along)}
            for which, pu, row in (("highest", high, high.argmax()), ("lowest", low, low.argmin()))
        }
    for file, content in files.items():
        (folder / f"{file}.json").write_text(json.dumps(content))
    return folder


def _table(name, **columns):
    blank = {"double": np.nan, "string": "", "int64": 0, "bool": False}
    rows = len(columns["time_s"])
    filled = {field.name: np.full(rows, blank[str(field.type)]) for field in SCHEMAS[name]}
    return make_table(name, **filled | columns)


def _feeder(buses, inverters, along):
    size = len(buses)
    return {
        "probes": {
            "bus": buses,
            "phase": ["a"] * size,
            "distance_km": list(5 * along),
            "v_min": [0.95] * size,
            "v_max": [1.05] * size,
        },
        "inverters": {"name": inverters, "bus": inverters},
        "coordinates": {bus: [x, np.sin(9 * x) / 3] for bus, x in zip(buses, along, strict=True)},
        "edges": [buses[k : k + 2] for k in range(size - 1)],
        "v_min": 0.95,
        "v_max": 1.05,
    }
