"""A commented scenario for the user's own feeder."""

import os
import re
from contextlib import closing
from pathlib import Path

import numpy as np

from ...federates.feeder import FeederModel, FeederSource
from ...federates.text import find_file, listing, missing_file_cure
from ...solver.errors import InputError
from .commanded import KEYS
from .loading import MODEL_SUFFIXES
from .simulators import open_model

LARGE_NODES = 1000  # a larger feeder starts with longer steps, so that its first run is short
_MAIN_FILE = "Name the feeder's main .dss or .glm file."

_TEMPLATE = """\
# A Voltpursuit scenario. It runs as it stands; remove the # before a key to use it.
# The feeder has {summary}.

[feeder]
model = {model}  # paths are relative to this file

[time]
start = "00:00"  # or with a date: "2024-06-01 00:00"
stop = "24:00"  # exclusive; also "7d", a date, or "never"
step_s = {step_s}  # the simulator's step
interval_s = {step_s}  # the agent decides this often; a multiple of step_s

[profiles]  # without them, the model's own load shapes play
# irradiance = {{ file = "sun.csv" }}  # W/m2, or add peak = 1000; column = "GHI" picks one
# load = {{ file = "load.csv" }}  # a multiplier; peak = 1 scales a file in kW
# A number is a constant: irradiance = 1000 with load = 0.3 is a sunny, lightly loaded day.

[limits]  # at every bus with a load or an inverter
v_min = 0.95
v_max = 1.05
min_power_factor = 0.0  # 0 allows reactive power at night; 0.9 is a common rule
# ampacity = true  # hold lines to their ratings

[cost]  # left empty: least curtailed energy, reactive power first
# curtailment = {{ quadratic = 1.0, linear = 0.0 }}  # on kW
# reactive = {{ quadratic = 0.5, linear = 0.0 }}  # on kvar
# fair = true  # curtail every inverter by the same share

{control}# {about_pv} Repeat these lines for each one that you add:
# [[pv]]
# bus = {bus}
# pmpp_kw = {pmpp_kw:g}

# For the hosting capacity, remove the # from the lines below and run `voltpursuit sweep`.
# [sweep]  # every combination, on synthetic rooftop PV at half of the loads
# "fleet.penetration" = [0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0]  # PV over the nominal load
# "fleet.seed" = [0, 1, 2, 3, 4]
# "controller" = ["none", "volt_var", "agent"]
# "profiles" = [{{ irradiance = 1000, load = 0.3 }}]  # leave out to play your own [profiles]
# "time" = [{{ start = "12:00", stop = "13:00", step_s = 900 }}]  # likewise, for your own [time]
"""
_CONTROL = """\
[control]  # as it stands, the agent only watches the model's taps, capacitors and batteries
{keys}
# With these, it turns their local controls off and moves them together with the inverters. That
# cures voltages that PV cannot reach and saves curtailment. In place of true, list names.
# Wear is set by cost.operation, limits.operations_per_day and limits.dwell_s.

"""


def write_scenario(model_path: str | os.PathLike[str]) -> Path:
    """Write a scenario for a .dss or .glm file, and return its path. Nothing is overwritten.

    It goes to the current folder, under the first free name like the model's.
    """
    path = find_file(Path(), os.fspath(model_path))
    if os.path.isdir(path):
        raise InputError(path, "", "this is a folder", _MAIN_FILE)
    if not os.path.isfile(path):
        raise InputError(path, "", "there is no such file", missing_file_cure(path))
    if path.suffix.lower() not in (*MODEL_SUFFIXES, ".txt", ""):
        problem = "this is not an OpenDSS or GridLAB-D model"
        raise InputError(path, "", problem, _MAIN_FILE)
    with closing(open_model(FeederSource(path.absolute()))) as model:
        text = _TEMPLATE.format(model=_quoted(_seen_from(Path(), path)), **_facts(model))
    name, number = Path(f"{path.stem}.toml"), 1
    while True:
        try:
            with name.open("x", encoding="utf-8") as file:
                file.write(text)
        except FileExistsError:
            number += 1
            name = Path(f"{path.stem}-{number}.toml")
        except OSError as error:
            problem = f"the scenario cannot be written: {error.strerror}"
            raise InputError(name, "", problem, "Use a folder that you can write to.") from None
        else:
            return name


def _seen_from(folder: Path, path: Path) -> str:
    """A relative path where the two are near enough to be moved together."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if not path.is_relative_to(folder.parent) or folder.parent == folder.parent.parent:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _quoted(text: str) -> str:
    escaped = re.sub(r'["\\\x00-\x1f\x7f]', lambda found: f"\\u{ord(found[0]):04x}", text)
    return f'"{escaped}"'


def _facts(model: FeederModel) -> dict[str, object]:
    network = model.network
    probes, inverters = network.probes, len(network.inverters.names)
    load_kw = float(np.nansum(model.state.demand_kva.real.clip(0)))
    distance_km = model.geometry().distance_km
    live = probes.served & network.live_rows(probes.rows)
    served = [bus for bus, chosen in zip(probes.bus, live, strict=True) if chosen] or probes.bus
    loads, branches = len(network.loads.names), network.loads.branches
    bus = max(served, key=lambda name: distance_km.get(name, 0.0))
    # The example suits its own bus, which may be a house on a feeder of large loads.
    there = np.array(network.nodes.bus)[branches.start] == bus
    bus_kw = np.nansum((model.state.demand_kva.real[branches.device] * branches.share)[there])
    return {
        "summary": f"{len(set(probes.bus))} buses, {loads} loads that draw {load_kw:,.0f} kW, "
        f"and {inverters} PV systems",
        "step_s": 900 if network.size > LARGE_NODES else 60,
        "about_pv": "The model's own PV systems are controlled."
        if inverters
        else "The model has no PV system to control.",
        "control": _control_table(model),
        "bus": _quoted(bus),
        "pmpp_kw": float(f"{max(2 * bus_kw, 1.0):.1g}"),
    }


def _control_table(model: FeederModel) -> str:
    keys, controls = [], model.controls
    for key, kind in KEYS.items():
        own = (control for control in controls if control.kind == kind and control.commandable)
        if names := [_quoted(name) for name in dict.fromkeys(control.element for control in own)]:
            keys.append(f"# {key} = true  # {listing(names, 4)}")
    if names := list(map(_quoted, model.network.batteries.names)):
        keys.append(f"# storage = true  # {listing(names, 4)}, scheduled on a [forecast]")
    return _CONTROL.format(keys="\n".join(keys)) if keys else ""
