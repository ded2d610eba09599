"""The PV systems of a plant: what they are told, and what flows at their terminals."""

import numpy as np

from ...solver.arrays import Floats
from ...solver.law import V_MAX, V_MIN
from ..feeder import PlantSettings
from ..inverters import delivered, voltage_factor
from ..signals import Setpoints
from . import engine
from .laws import is_constant_power
from .model import OpenDSSModel
from .voltvar import follow_curves

MOST_BOOST = 4.0  # on a setpoint, to make up for a low voltage
SETTLED = 1e-6  # of an inverter's kVA


class Fleet:
    """Makes each PV system give just what it is told; its curves and limits act before that.

    OpenDSS takes a power at rated voltage, and gives `factor` times it: 1 between Vminpu and
    Vmaxpu, and as an impedance outside. Setpoints and measurements are powers that flow.
    """

    def __init__(self, model: OpenDSSModel, settings: PlantSettings) -> None:
        dss, inverters = model.dss, model.panels.inverters
        self._model, self._settings, self._inverters = model, settings, inverters
        dss.Text.Command("new xycurve.vp_flat npts=2 xarray=[0 1000] yarray=[1 1]")
        self._slots = [dss.PVsystems.Idx() for _ in engine.each(dss.PVsystems)]
        for name, kva in zip(inverters.names, (MOST_BOOST * inverters.kva).tolist(), strict=True):
            dss.Text.Command(
                f'edit "pvsystem.{name}" %cutin=0 %cutout=0 effcurve=vp_flat p-tcurve=vp_flat'
                " wattpriority=no pfpriority=no kvar=0"
            )
            if not settings.volt_var:
                dss.Text.Command(
                    f"~ %pminnovars=0 %pminkvarmax=0 kva={kva!r} kvarmax={kva!r} kvarmaxabs={kva!r}"
                )
        count, branches = len(inverters.names), inverters.branches
        self._per_pmpp = 1 / np.where(inverters.pmpp_kw > 0, inverters.pmpp_kw, np.inf)
        self._kw, self._kvar = np.full(count, np.nan), np.zeros(count)  # as written
        self._tripped, self._deaf = np.zeros(count, bool), np.zeros(count, bool)
        self._faulty = False  # whether any is tripped or deaf
        self._factor: Floats | None = None  # None while it is 1 for all
        self._base_v = model.network.nodes.base_v
        self._least_v, self._most_v = (
            branches.law[:, [V_MIN, V_MAX]].T * branches.rated_pu * self._base_v[branches.start]
        )
        self._has_end = (branches.end >= 0).astype(complex)
        self._plain = is_constant_power(branches.law).all() and np.allclose(
            np.bincount(branches.device, branches.share, count), 1.0
        )

    def happen(self, action: str, index: int) -> None:
        self._tripped[index], self._deaf[index] = action == "trip", action == "ignore"
        self._faulty = bool((self._tripped | self._deaf).any())
        if self._settings.volt_var:
            follow_curves(self._model.dss, index, action == "restore")

    def command(self, available_kw: Floats, setpoints: Setpoints | None) -> bool:
        """True if OpenDSS was told something new."""
        self._available_kw, self._setpoints = available_kw, setpoints
        return self._write(*self._at_rated_voltage())

    def readjust(self) -> bool:
        """Allow for the factor last measured. True if OpenDSS was told something new."""
        kw, kvar = self._at_rated_voltage()
        if (np.hypot(kw - self._kw, kvar - self._kvar) <= SETTLED * self._inverters.kva).all():
            return False
        return self._write(kw, kvar)

    def output(self, solved: bool) -> tuple[Floats, Floats, Floats]:
        """The available kW, and the kW and kvar that flow. Without a solution, as written."""
        kw, kvar = self._kw, self._kvar
        if self._settings.volt_var:
            kw, kvar = engine.pv_output(self._model.dss)
        if self._factor is None or not solved:
            return self._available_kw.copy(), kw.copy(), kvar.copy()
        factor = self._factor
        return self._available_kw * np.where(factor > 0, factor, 1.0), kw * factor, kvar * factor

    def measure(self) -> bool:
        """Find the factor at the solved voltages. True if it is, or just was, other than 1."""
        volts, branches = engine.volts(self._model.dss), self._inverters.branches
        across = np.abs(volts[branches.start] - volts[branches.end] * self._has_end)
        within = np.count_nonzero((across > self._least_v) & (across <= self._most_v))
        before, self._factor = self._factor, None
        if not (self._plain and within == len(across)):
            self._factor = voltage_factor(self._inverters, volts / self._base_v)
        return before is not None or self._factor is not None

    def _at_rated_voltage(self) -> tuple[Floats, Floats]:
        available = self._available_kw
        if self._faulty:
            available = np.where(self._tripped, 0.0, available)
        if self._setpoints is None or self._settings.volt_var:
            return available, np.zeros(len(available))
        limit, asked = self._setpoints.p_kw, self._setpoints.q_kvar
        if self._faulty:
            limit = np.where(self._deaf, np.inf, limit)
            asked = np.where(self._deaf | self._tripped, 0.0, asked)
        power_factor = self._settings.min_power_factor
        if self._factor is None:
            return delivered(self._inverters, limit, asked, available, power_factor)
        # The ratings hold at the terminals, unless OpenDSS itself gives more than they allow.
        above, below = np.maximum(self._factor, 1.0), np.clip(self._factor, 1 / MOST_BOOST, 1.0)
        kw, kvar = delivered(
            self._inverters, limit / above, asked / above, available * below, power_factor
        )
        return kw / below, kvar / below

    def _write(self, kw: Floats, kvar: Floats) -> bool:
        new_kvar = kvar != self._kvar
        if not (changed := ((kw != self._kw) | new_kvar).nonzero()[0].tolist()):
            return False
        sun, reactive, new = (kw * self._per_pmpp).tolist(), kvar.tolist(), new_kvar.tolist()
        lib = self._model.dss.dss_lib
        select, set_sun = lib.PVSystems_Set_idx, lib.PVSystems_Set_Irradiance
        for k in changed:
            select(self._slots[k])
            set_sun(sun[k])
            if new[k]:
                lib.PVSystems_Set_kvar(reactive[k])
        self._kw, self._kvar = kw, kvar
        return True
