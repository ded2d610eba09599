"""A commented scenario for the user's own feeder, and a synthetic day to try it on."""

import os
import re
from collections import Counter
from contextlib import closing
from itertools import count
from pathlib import Path
from string import Template

import numpy as np

from ...federates.feeder import FeederModel, FeederSource
from ...federates.text import find_file, listing, missing_file_cure, quoted
from ...solver.errors import InputError
from .commanded import KEYS
from .loading import BUILT_IN, MODEL_SUFFIXES
from .simulators import open_model

LARGE_NODES = 1000  # a larger feeder starts with longer steps, so that its first run is short
BATTERY_SHARE, BATTERY_HOURS = 0.1, 4  # the example's kW over the load's, and its kWh over its kW
_MAIN_FILE = "Name the feeder's main .dss or .glm file."

_ABOUT_CONTROLS = """\
# The agent turns their local controls off, and moves them together with the inverters. In place
# of true, list names. cost.operation, limits.operations_per_day and limits.dwell_s limit wear."""
_BATTERY = """\
# [[battery]]  # repeat these four lines for each
# bus = {bus}
# kw = {kw}
# kwh = {kwh}
"""


def write_scenario(model_path: str | os.PathLike[str]) -> Path:
    """Write a scenario for a .dss or .glm file, and return its path. Nothing is overwritten.

    It goes to the current folder with its `day_file`, under the first free name like the model's.
    """
    path = find_file(Path(), os.fspath(model_path))
    if os.path.isdir(path):
        raise InputError(path, "", "this is a folder", _MAIN_FILE)
    if not os.path.isfile(path):
        raise InputError(path, "", "there is no such file", missing_file_cure(path))
    if path.suffix.lower() not in (*MODEL_SUFFIXES, ".txt", ""):
        problem = "this is not an OpenDSS or GridLAB-D model"
        raise InputError(path, "", problem, _MAIN_FILE)
    with closing(open_model(FeederSource(path.absolute(), with_batteries=True))) as model:
        facts = _feeder(model) | _pv(model) | _controls(model) | _batteries(model)
    names = (Path(f"{path.stem}{f'-{number}' * (number > 1)}.toml") for number in count(1))
    name = next(one for one in names if not any(map(os.path.lexists, (one, day_file(one)))))
    text = Template(Path(__file__).with_suffix(".toml").read_text("utf-8")).substitute(
        facts,
        model=quoted(_seen_from(Path(), path)),
        day=quoted(day_file(name).name),
        name=name.name if re.fullmatch(r"[\w.-]+", name.name) else quoted(name.name),
    )
    try:
        for target, content in ((day_file(name), _synthetic_day()), (name, text)):
            with target.open("x", encoding="utf-8") as file:
                file.write(content)
    except OSError as error:
        problem = f"the scenario cannot be written: {error.strerror}"
        raise InputError(name, "", problem, "Use a folder that you can write to.") from None
    return name


def day_file(scenario: Path) -> Path:
    return scenario.with_name(f"{scenario.stem}-synthetic-day.csv")


def _synthetic_day() -> str:
    """The demo's sun and load, and a tariff that is dear in the evening."""
    heading, *rows = (BUILT_IN.parent / "profiles" / "demo_day.csv").read_text().splitlines()
    priced = (f"{row},{0.3 if 17 <= int(row[:2]) < 22 else 0.1}\n" for row in rows)
    return f"{heading},price_per_kwh\n" + "".join(priced)


def _seen_from(folder: Path, path: Path) -> str:
    """A relative path where the two are near enough to be moved together."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    if not path.is_relative_to(folder.parent) or folder.parent == folder.parent.parent:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _feeder(model: FeederModel) -> dict[str, str]:
    network = model.network
    return {
        "summary": f"{len(set(network.probes.bus))} buses, {len(network.loads.names)} loads that"
        f" draw {_load_kw(model):,.0f} kW, and {len(network.inverters.names)} PV systems",
        "step_s": "900" if network.size > LARGE_NODES else "60",
    }


def _pv(model: FeederModel) -> dict[str, str]:
    """The example suits its own bus, which may be a house on a feeder of large loads."""
    network = model.network
    probes, branches = network.probes, network.loads.branches
    served = np.array(probes.bus)[probes.served & network.live_rows(probes.rows)]
    bus = _farthest(model, served.tolist())
    there = np.array(network.nodes.bus)[branches.start] == bus
    bus_kw = np.nansum((model.state.demand_kva.real[branches.device] * branches.share)[there])
    return {
        "about_pv": "The model's own PV systems are controlled. Either table adds more."
        if network.inverters.names
        else "The model has no PV system to control. Either table adds some.",
        "pv_bus": quoted(bus),
        "pmpp_kw": str(_round_kw(2 * bus_kw)),
    }


def _controls(model: FeederModel) -> dict[str, str]:
    keys = ""
    for key, kind in KEYS.items():
        own = (one for one in model.controls if one.kind == kind and one.commandable)
        if names := [quoted(name) for name in dict.fromkeys(one.element for one in own)]:
            keys += f"# {key} = true  # {listing(names, 4)}\n"
    about = _ABOUT_CONTROLS if keys else "# The model has none that the agent could move."
    return {"about_controls": about, "controls": keys}


def _batteries(model: FeederModel) -> dict[str, str]:
    if names := list(map(quoted, model.network.batteries.names)):
        return {"about_batteries": f"The model has {listing(names, 4)}.", "battery": ""}
    kw = _round_kw(BATTERY_SHARE * _load_kw(model))
    bus = quoted(_farthest(model, _main_line(model)))
    return {
        "about_batteries": "The model has none. This one is at the end of the main line.",
        "battery": _BATTERY.format(bus=bus, kw=kw, kwh=BATTERY_HOURS * kw),
    }


def _main_line(model: FeederModel) -> list[str]:
    """The live buses with the most phases, at the voltage level with the longest such lines."""
    probes = model.network.probes
    live = np.flatnonzero(model.network.live_rows(probes.rows))
    phases = Counter((probes.bus[k], round(float(probes.base_kv[k]), 1)) for k in live)
    most = min(3, max(phases.values(), default=0))
    level = {bus: kv for (bus, kv), number in phases.items() if number >= most}
    geometry, length_km = model.geometry(), dict.fromkeys(level.values(), 0.0)
    for near, far in geometry.edges:
        if near in level and level[near] == level.get(far):
            ends_km = [geometry.distance_km.get(bus, 0.0) for bus in (near, far)]
            length_km[level[near]] += float(np.ptp(ends_km))
    main = max(length_km, key=lambda kv: (length_km[kv], kv), default=0.0)
    return [bus for bus, kv in level.items() if kv == main]


def _farthest(model: FeederModel, buses: list[str]) -> str:
    distance_km = model.geometry().distance_km
    return max(buses or model.network.probes.bus, key=lambda bus: distance_km.get(bus, 0.0))


def _load_kw(model: FeederModel) -> float:
    return float(np.nansum(model.state.demand_kva.real.clip(0)))


def _round_kw(kw: float) -> int:
    return round(float(f"{max(kw, 1.0):.1g}"))
