"""The taps, capacitors and switches of a circuit, and what its regulators sense."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Complexes, Floats, Ints
from ...solver.network import GROUND, Nodes, Regulators
from ..controls import OPEN_OR_CLOSED, Control, Kind
from .engine import CONTROLS_OFF, Engine, each, enabled, flag, number, volts
from .grid import PHASES, Element, Grid, sparse_rows


@dataclass(frozen=True)
class Actuator:
    """Reads and moves one control in the engine.

    A switch with some phases open lies between: its closed phases as a binary number, first
    phase lowest, over the number with all closed.
    """

    kind: Kind
    device: str
    element: str  # as "class.name"
    index: int = 0  # the winding, or the step

    def describe(self, dss: Engine) -> Control:
        """With its positions, and the delay of the control that the model gives it."""
        if self.kind == "switch":
            return Control(self.kind, self.device)
        name = self.element.partition(".")[2]
        if self.kind == "capacitor":
            local = dss.CapControls
            waits = [local.DeadTime() for _ in each(local) if local.Capacitor().lower() == name]
            buses = {bus.partition(".")[0] for bus in self._activate(dss).BusNames()}
            states = OPEN_OR_CLOSED if len(buses) == 1 else ()  # one in series would cut its line
            return Control(self.kind, self.device, states, max(waits, default=0.0), name)
        local = dss.RegControls
        waits = [local.TapDelay() for _ in each(local) if local.Transformer().lower() == name]
        self._activate(dss)
        low, high, steps = (number(dss, key) for key in ("mintap", "maxtap", "numtaps"))
        ratios = np.linspace(low, high, max(round(steps), 0) + 1).round(12)
        return Control(self.kind, self.device, tuple(ratios.tolist()), max(waits, default=0.0))

    def read(self, dss: Engine) -> float:
        element = self._activate(dss)
        if self.kind == "tap":
            return float(dss.Transformers.Tap()) if self._plain else number(dss, "tap")
        if self.kind == "capacitor":
            return float(dss.Capacitors.States()[self.index] and not element.IsOpen(1, 0))
        if not (element.IsOpen(1, 0) or element.IsOpen(2, 0)):
            return 1.0
        phases = element.NumPhases()
        opened = [element.IsOpen(1, k + 1) or element.IsOpen(2, k + 1) for k in range(phases)]
        return float(sum(2**k for k in range(phases) if not opened[k]) / (2**phases - 1))

    def move(self, dss: Engine, position: float) -> None:
        element = self._activate(dss)
        if self.kind == "tap" and self._plain:
            dss.Transformers.Tap(position)
        elif self.kind == "tap":
            dss.Text.Command(f'edit "{self.element}" tap={position!r}')
        elif self.kind == "capacitor":
            states = [int(on and not element.IsOpen(1, 0)) for on in dss.Capacitors.States()]
            states[self.index] = int(position >= 0.5)
            dss.Text.Command(f'edit "{self.element}" states={states}')
            (element.Close if any(states) else element.Open)(1, 0)  # what a CapControl looks at
        else:
            phases = element.NumPhases()
            closed = round(min(max(position, 0.0), 1.0) * (2**phases - 1))
            for phase in range(phases):
                element.Close(2, phase + 1)
                (element.Close if closed >> phase & 1 else element.Open)(1, phase + 1)

    @property
    def _plain(self) -> bool:
        return self.element.startswith("transformer.")

    def _activate(self, dss: Engine) -> Engine:
        name = self.element.partition(".")[2]
        if self.kind == "tap" and self._plain:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(self.index)
        elif self.kind == "capacitor":
            dss.Capacitors.Name(name)
        else:
            dss.Circuit.SetActiveElement(self.element)
            if self.kind == "tap":
                dss.Properties.Value("wdg", str(self.index))
        return dss.CktElement


def find_controls(dss: Engine, grid: Grid) -> tuple[Actuator, ...]:
    controls: dict[tuple[Kind, str], Actuator] = {}

    def add(kind: Kind, name: str, element: str, index: int = 0) -> None:
        if element in grid.elements:
            controls.setdefault((kind, name), Actuator(kind, name, element, index))

    for name in dss.RegControls.AllNames() if dss.RegControls.Count() else ():
        dss.RegControls.Name(name)
        transformer = dss.RegControls.Transformer().lower()
        add("tap", transformer, _regulated(grid, transformer), dss.RegControls.TapWinding())
    for name in each(dss.Capacitors):
        steps = dss.Capacitors.NumSteps()
        for step in range(steps):
            add("capacitor", f"{name}.{step + 1}" if steps > 1 else name, f"capacitor.{name}", step)
    for name in each(dss.Lines):
        is_open = dss.CktElement.IsOpen(1, 0) or dss.CktElement.IsOpen(2, 0)
        if is_open or dss.Lines.IsSwitch() or name.startswith("sw"):
            add("switch", name, f"line.{name}")
    for name in enabled(dss, "swtcontrol", "fuse", "recloser", "relay"):
        dss.Circuit.SetActiveElement(name)
        element = dss.Properties.Value("switchedobj").lower()
        add("switch", element.removeprefix("line."), element)
    return tuple(controls.values())


def _regulated(grid: Grid, name: str) -> str:
    return f"transformer.{name}" if f"transformer.{name}" in grid.elements else f"autotrans.{name}"


@dataclass(frozen=True, eq=False)
class Sensing:
    """What one regulator control sees, over its set value."""

    name: str
    element: str
    nodes: Ints  # of its potential transformer
    weights: Complexes
    conductor: int  # of the element, whose current feeds the line-drop compensator
    compensation: complex
    half_band: float
    stops: tuple[float, float]
    reverse_band: tuple[float, float]  # NaN unless it regulates its source under reverse power


def read_sensing(dss: Engine, grid: Grid) -> tuple[Sensing, ...]:
    """The regulator controls that are free to move their taps."""
    if dss.Solution.ControlMode() == CONTROLS_OFF:
        return ()
    found, control = [], dss.RegControls
    for name in list(each(control)):
        control.Name(name)
        key = _regulated(grid, control.Transformer().lower())
        if control.MaxTapChange() == 0 or key not in grid.elements:
            continue
        element, winding, set_v = grid.elements[key], control.Winding() - 1, control.ForwardVreg()
        remote, chosen = control.MonitoredBus().lower(), dss.Properties.Value("ptphase").lower()
        ratio = number(dss, "remoteptratio") if remote else control.PTRatio()
        drop = 0j if remote else complex(control.ForwardR(), control.ForwardX())
        compensation, half_band = drop / control.CTPrimary(), control.ForwardBand() / 2
        ends = _winding_ends(dss, element, winding, remote, grid.nodes)
        if chosen in ("max", "min"):
            across = np.abs(np.append(volts(dss), 0)[ends] @ [1, -1])
            phase = int(across.argmax() if chosen == "max" else across.argmin())
        else:
            phase = min(int(chosen), element.phases) - 1
        weights = np.array([1, -1], complex) / (ratio * set_v)
        conductor = winding * element.nodes.shape[1] + phase
        Actuator("tap", name, key, control.TapWinding()).read(dss)  # selects the tapped winding
        stops = number(dss, "mintap"), number(dss, "maxtap")
        control.Name(name)
        turns = control.IsReversible() and not (flag(dss, "cogen") or flag(dss, "revneutral"))
        middle, half = control.ReverseVreg() if turns else np.nan, control.ReverseBand() / 2
        reverse_band = (middle - half) / set_v, (middle + half) / set_v
        settings = compensation / set_v, half_band / set_v, stops, reverse_band
        found.append(Sensing(name, key, ends[phase], weights, conductor, *settings))
    return tuple(found)


def _winding_ends(dss: Engine, element: Element, winding: int, remote: str, nodes: Nodes) -> Ints:
    """For each phase, the two nodes between which a control measures."""
    at = element.nodes[winding].copy()
    delta = False
    if element.kind == "transformer":
        dss.Transformers.Name(element.name)
        dss.Transformers.Wdg(winding + 1)
        delta = dss.Transformers.IsDelta()
    if remote:
        bus, *labels = remote.split(".")
        order = [int(label) for label in labels] + list(range(len(labels) + 1, len(at) + 1))
        here = {nodes.phase[k]: k for k, name in enumerate(nodes.bus) if name == bus}
        at = np.array([here.get(PHASES.get(k, str(k)), GROUND) for k in order[: len(at)]])
        at[-1] = at[-1] if delta else GROUND
    ring = element.phases if element.phases > 2 else len(at)
    other = [(k + 1) % ring if delta else -1 for k in range(element.phases)]
    return np.stack([at[: element.phases], at[other]], axis=1)


def regulators(
    sensing: tuple[Sensing, ...], elements: Mapping[str, Element], base_v: Floats
) -> Regulators:
    rows, currents = [], []
    reversible = any(math.isfinite(sensor.reverse_band[0]) for sensor in sensing)
    for sensor in sensing:
        element = elements[sensor.element]
        currents.append((element.nodes.ravel(), element.admittance[sensor.conductor]))
        drop = sensor.compensation * element.admittance[sensor.conductor]
        rows.append((np.append(sensor.nodes, element.nodes), np.append(sensor.weights, drop)))
    return Regulators(
        tuple(sensor.name for sensor in sensing),
        sparse_rows(rows, base_v),
        np.array([sensor.half_band for sensor in sensing]),
        tuple(f"tap.{sensor.element.partition('.')[2]}" for sensor in sensing),
        np.array([sensor.stops for sensor in sensing]).reshape(-1, 2),
        sparse_rows(currents, base_v) if reversible else None,
        np.array([sensor.reverse_band for sensor in sensing]) if reversible else None,
    )
