"""OpenDSS as the judge of setpoints. It shares no code with the package.

    judge = Judge(path)
    judge.set(load_mult=0.4, irradiance_w_m2=900, p_kw=p, q_kvar=q)
    judge.voltages()  # {("740", "ca"): 1.04, ...}

Arrays follow `judge.inverters`, the order of the model's PV systems. OpenDSS itself applies the
panels' curves, the power limit and the kVA circle.
"""

import math
from pathlib import Path

import numpy as np
import opendssdirect

PHASES = {1: "a", 2: "b", 3: "c"}


class Judge:
    def __init__(self, path, *commands):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = dss = opendssdirect.NewContext()
        dss.Basic.AllowEditor(False)
        dss.Text.Command(f'redirect "{Path(path).resolve()}"')
        self.run("set maxiterations=500 maxcontroliter=500", *commands)
        self.inverters = [pv.Name() for pv in dss.PVsystems]
        self._served = self._served_buses()
        self._ungrounded = None

    def run(self, *commands):
        """Run OpenDSS commands, then solve."""
        dss = self.dss
        for command in commands:
            dss.Text.Command(command)
        dss.Solution.Convergence(1e-4)
        dss.Solution.SolveSnap()
        for tolerance in (1e-8, 1e-7, 1e-6):
            dss.Solution.Convergence(tolerance)
            dss.Solution.SolveNoControl()
            if dss.Solution.Converged():
                return self
        raise AssertionError("OpenDSS finds no power flow")

    def set(
        self, load_mult=None, irradiance_w_m2=None, p_kw=None, q_kvar=None, min_power_factor=0.0
    ):
        """Change what is given, keep the rest, and solve. P is a limit; Q is clipped."""
        dss, count = self.dss, len(self.inverters)
        if load_mult is not None:
            dss.Solution.LoadMult(float(load_mult))
        for k, name in enumerate(self.inverters):
            dss.PVsystems.Name(name)
            edit = f'edit "pvsystem.{name}" wattpriority=yes'
            if irradiance_w_m2 is not None:
                edit += f" irradiance={np.broadcast_to(irradiance_w_m2, count)[k] / 1000}"
            if p_kw is not None:
                share = np.broadcast_to(p_kw, count)[k] / (dss.PVsystems.Pmpp() or math.inf)
                edit += f" %pmpp={100 * min(max(share, 0.0), 1.0)}"
            dss.Text.Command(edit)
            if q_kvar is not None:
                q = np.broadcast_to(q_kvar, count)[k]
                if min_power_factor > 0:
                    room = dss.PVsystems.kW() * math.tan(math.acos(min_power_factor))
                    q = min(max(q, -room), room)
                dss.Text.Command(f'edit "pvsystem.{name}" kvar={q}')
        return self.run()

    def voltages(self, every_bus=False):
        """Per-unit magnitudes by (bus, phase), at the buses with a load or an inverter."""
        dss, found = self.dss, {}
        ungrounded = self._ungrounded_buses()
        for bus in dss.Circuit.AllBusNames():
            if not every_bus and bus not in self._served:
                continue
            dss.Circuit.SetActiveBus(bus)
            pu = np.array(dss.Bus.Voltages()).view(complex) / (1000 * dss.Bus.kVBase())
            at = dict(zip(dss.Bus.Nodes(), pu, strict=True))
            neutrals = [at[node] for node in sorted(at) if node > 3 and abs(at[node]) < 0.5]
            pairs = [(i, j) for i, j in ((1, 2), (2, 3), (3, 1)) if i in at and j in at]
            if abs(pu).max() < 1e-6:
                continue
            if bus in ungrounded and pairs and not neutrals:
                for i, j in pairs:
                    found[bus, PHASES[i] + PHASES[j]] = abs(at[i] - at[j]) / math.sqrt(3)
            else:
                for node in PHASES.keys() & at.keys():
                    found[bus, PHASES[node]] = abs(at[node] - (neutrals[0] if neutrals else 0))
        return found

    def extremes(self):
        """The lowest and the highest limited voltage."""
        values = self.voltages().values()
        return min(values), max(values)

    def powers(self, kind="pvsystem"):
        """The kW + j kvar that each element of a class injects at its terminals, by name."""
        dss, found = self.dss, {}
        for name in dss.Circuit.AllElementNames():
            if name.lower().startswith(f"{kind}."):
                dss.Circuit.SetActiveElement(name)
                found[name.partition(".")[2]] = (
                    -np.array(dss.CktElement.Powers()).view(complex).sum()
                )
        return found

    def _served_buses(self):
        dss, buses = self.dss, set()
        for collection in (dss.Loads, dss.PVsystems, dss.Generators, dss.Storages):
            buses |= {_bus(dss.CktElement.BusNames()[0]) for _ in collection}
        return buses

    def _ungrounded_buses(self):
        """The buses that lines and windings do not tie to the source or a grounded winding."""
        if self._ungrounded is None:
            dss, grounded, joined = self.dss, set(), {}
            grounded |= {_bus(dss.CktElement.BusNames()[0]) for _ in dss.Vsources}
            for transformer in dss.Transformers:
                buses, phases = dss.CktElement.BusNames(), dss.CktElement.NumPhases()
                order = np.reshape(dss.CktElement.NodeOrder(), (len(buses), -1))
                for winding, (bus, nodes) in enumerate(zip(buses, order, strict=True), 1):
                    transformer.Wdg(winding)
                    if 0 in nodes and (phases == 1 or not transformer.IsDelta()):
                        grounded.add(_bus(bus))
            for collection in (dss.Lines, dss.Reactors):
                for _ in collection:
                    ends = [_bus(bus) for bus in dss.CktElement.BusNames()]
                    for end in ends:
                        joined.setdefault(end, set()).update(ends)
            frontier = list(grounded)
            while frontier:
                new = joined.get(frontier.pop(), set()) - grounded
                grounded |= new
                frontier += new
            self._ungrounded = set(dss.Circuit.AllBusNames()) - grounded
        return self._ungrounded


def _bus(name):
    return name.partition(".")[0].lower()
