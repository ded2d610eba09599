"""What the scenario's profiles take over from the model's own players and schedules."""

from itertools import compress
from pathlib import Path

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.errors import InputError
from ..assignment import assign, index_of, steady_sun
from ..feeder import PlantSettings
from ..series import Profile
from ..text import listing
from .classes import LINES, driven
from .glm import GlmObject
from .inverters import injects_current, off_the_feeder
from .loads import Part, knob_of
from .model import GridlabdModel
from .pv import written
from .simulator import Change
from .staging import Edits
from .storage import commands, taken_over

# Off the feeder and with these settings, an inverter object shows what its panels could give.
_ALL_THE_SUN = {"four_quadrant_control_mode": "CONSTANT_PF", "power_factor": "1"}


class Schedule:
    """A load profile multiplies the value that a load has at the model's own start."""

    def __init__(self, model: GridlabdModel, settings: PlantSettings, blame: Path) -> None:
        self._model, self._settings = model, settings
        parts, names = model.layout.demands.parts, model.network.loads.names
        suns = assign(settings.inverters, model.network.inverters.names, blame)
        self._suns = [
            suns.of(k) or (settings.irradiance if system.panel or not system.inverter else None)
            for k, system in enumerate(model.layout.systems)
        ]
        systems = zip(self._suns, model.layout.systems, strict=True)
        unshaped = (not (profile or system.inverter) for profile, system in systems)
        self.notices = steady_sun(settings, model.network.inverters.names, unshaped)
        self.notices += _modes_replaced(model)
        loads = np.array(
            [index_of(name, names, "generator", blame) for name in settings.generators], int
        )
        self._is_part = loads < len(parts)
        self._generators = [_dispatchable(parts[k], blame) for k in loads[self._is_part]]
        self._batteries = loads[~self._is_part] - len(parts)
        self._battery_kva = np.zeros(len(model.layout.units), complex)  # as last asked for
        own = assign(settings.loads, names, blame)
        self._profiles: dict[tuple[GlmObject, str], Profile] = {}
        capacitors = [
            part.kind in ("impedance", "shunt") and kva.real == 0 and kva.imag < 0
            for part, kva in zip(parts, model.state.demand_kva, strict=False)
        ]
        for part, capacitor in zip(parts, capacitors, strict=True):
            if settings.load and part.key and not capacitor and part not in self._generators:
                self._profiles[part.item, part.knob] = settings.load
        exact = set(map(str.lower, settings.loads))
        for k, part in enumerate(parts):
            profile, named = own.of(k), part.name.lower() in exact
            if profile and part.key and (named or not capacitors[k]):
                self._profiles[part.item, part.knob] = profile
            elif profile and named:
                problem = f"its power comes from {part.item}, which a profile cannot scale"
                raise InputError(blame, f"profile of {part.name!r}", problem, "Remove the profile.")
        self._written: dict[tuple[GlmObject, str], complex] = {}

    def edits(self) -> Edits:
        """Silence what the scenario replaces, and take the inverter objects off the feeder."""
        model, scale = self._model, self._settings.impedance_scale
        values: dict[GlmObject, dict[str, str | None]] = {}
        removed = set()
        for item, knob in [*self._profiles, *((g.item, g.knob) for g in self._generators)]:
            for key, player in driven(model.document, item).items():
                if knob_of(key) == knob:
                    values.setdefault(item, {})[key] = None
                    removed.add(player)
        for system in model.layout.systems:
            if system.inverter:
                meter = off_the_feeder(model.document, system.inverter)
                if system.panel and not injects_current(system.inverter):
                    meter |= _ALL_THE_SUN
                values[system.inverter] = meter
                moving = driven(model.document, system.inverter)
                removed |= {player for key, player in moving.items() if key in meter}
        for link in model.layout.buses.links:
            if scale != 1 and link.item.kind in LINES:
                values[link.item] = {"length": repr(link.length_ft * scale)}
        edits = Edits(values, frozenset(player for player in removed if player))
        return taken_over(model.document, [model.layout.units[k] for k in self._batteries], edits)

    def demands(self, time_s: float, generator_kva: Complexes) -> list[Change]:
        """The changes that bring the loads to this time, and the generators to their dispatch."""
        factors = {profile: profile.at(time_s) for profile in set(self._profiles.values())}
        wanted = {
            (g.item, g.knob): self._model.knobs[g.item.name, g.knob] for g in self._generators
        }
        for (item, knob), profile in self._profiles.items():
            factor = factors[profile]
            if factor and "impedance" in knob:
                factor = 1 / factor
            wanted[item, knob] = self._model.knobs[item.name, knob] * factor
        for part, kva in zip(
            self._generators, compress(generator_kva, self._is_part), strict=False
        ):
            if np.isfinite(kva):
                wanted[part.item, part.knob] = -1000 * kva
        changes = [
            (item.name, knob, f"{value.real:.15g}" if knob.startswith("base_") else written(value))
            for (item, knob), value in wanted.items()
            if value != self._written.get((item, knob))
        ]
        self._written = wanted
        return changes

    def batteries(self, generator_kva: Complexes, stored_kwh: Floats) -> list[Change]:
        """The changes that dispatch the commanded batteries. With no command they idle."""
        fleet, asked = self._model.network.batteries, np.zeros(len(stored_kwh), complex)
        if len(generator_kva):
            asked[self._batteries] = np.nan_to_num(generator_kva[~self._is_part])
        kva = fleet.delivered(asked, *fleet.power_range(stored_kwh, self._settings.step_s))
        before, self._battery_kva = self._battery_kva, kva
        return commands(self._model.layout.units, kva, before)

    def irradiance_w_m2(self, time_s: float) -> Floats:
        """Per inverter. NaN where the model's own weather decides. Added PV is in full sun."""
        values = {profile: profile.at(time_s) for profile in set(self._suns) if profile}
        return np.array(
            [
                values[profile] if profile else np.nan if system.inverter else 1000.0
                for profile, system in zip(self._suns, self._model.layout.systems, strict=True)
            ]
        )


def _modes_replaced(model: GridlabdModel) -> tuple[str, ...]:
    modes = {
        s.name: s.inverter.text("four_quadrant_control_mode")
        for s in model.layout.systems
        if s.inverter and s.panel and not injects_current(s.inverter)
    }
    names = [name for name, mode in modes.items() if mode not in ("", "CONSTANT_PF")]
    told = "Without setpoints these inverters give all of the sun, whatever their control mode"
    return (f"{told}: {listing(names)}.",) if names else ()


def _dispatchable(part: Part, blame: Path) -> Part:
    if part.kind != "power" or part.key != part.knob:
        cure = "Write it as a load with a negative constant_power."
        raise InputError(blame, f"generator {part.name!r}", "it cannot be dispatched", cure)
    return part
