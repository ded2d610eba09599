"""A synthetic day on one line: too high at noon and too low in the evening, without a battery."""

import lateral
import numpy as np

from voltpursuit.agent import load_scenario

MODEL = lateral.MODEL.replace("x1=0.6", "x1=0.02").replace("x0=0.6", "x0=0.02")  # vars do little
BATTERY = {"name": "b", "bus": "end", "kw": 500, "kwh": 1500, "stored": 0.9, "efficiency": 0.9025}
HOURS = np.arange(0, 24, 0.25)
SUN = 1000 * np.clip(np.sin(np.pi * (HOURS - 6) / 12), 0, None)
LOAD = 0.25 + 0.75 * np.exp(-(((HOURS - 20) / 1.5) ** 2))


def day(folder, sun=1.0, forecast_sun=1.0, **tables):
    """`tables` replace keys of a table, or a whole list. Empty ones are left out."""
    (folder / "line.dss").write_text(MODEL)
    rows = (f"{3600 * h:g},{w:.1f},{x:.4f}" for h, w, x in zip(HOURS, SUN, LOAD, strict=True))
    (folder / "day.csv").write_text("\n".join(["time_s,sun,load", *rows]))

    def played(scale):
        source = {"file": str(folder / "day.csv"), "repeat": True}
        return {
            "irradiance": source | {"column": "sun", "scale": scale},
            "load": source | {"column": "load"},
        }

    merged = {
        "name": "line",
        "feeder": {"model": str(folder / "line.dss")},
        "time": {"step_s": 900},
        "profiles": played(sun),
        "forecast": played(forecast_sun),
        "limits": {"v_min": 0.97, "min_power_factor": 1.0},
        "control": {"storage": True},
        "metrics": {"enabled": False},
        "battery": [BATTERY],
    }
    for name, keys in tables.items():
        merged[name] = merged.get(name, {}) | keys if keys and isinstance(keys, dict) else keys
    return load_scenario({name: keys for name, keys in merged.items() if keys})


def column(done, name):
    """Of a study's storage table: a row for each step, and a column for each battery."""
    return done.storage[name].to_numpy().reshape(-1, len(done.storage["battery"].unique()))
