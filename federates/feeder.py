"""What every simulator provides: a model of the feeder for the agent, and a plant to control."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Protocol, TypeAlias

from ..solver.arrays import Complexes, Floats
from ..solver.errors import InputError
from ..solver.network import Network
from ..solver.positions.stamps import Stamp
from .series import Profile
from .signals import Feeder, Measurement, Setpoints

Action: TypeAlias = Literal["trip", "ignore", "restore", "set", "jam", "free"]
Connection: TypeAlias = Literal["auto", "wye", "delta"]  # auto: delta where there is no ground


@dataclass(frozen=True)
class Added:
    """A device that the scenario adds to the model."""

    kind: ClassVar[str]
    name: str
    bus: str

    def refusal(self, source: "FeederSource", problem: str, cure: str) -> InputError:
        return InputError(
            source.scenario or source.path, f"{self.kind} {self.name!r}", problem, cure
        )


@dataclass(frozen=True)
class AddedPV(Added):
    kind = "PV system"
    pmpp_kw: float
    kva: float
    phases: str = ""  # such as "a", "ca" or "abc"; empty for every phase of the bus
    connection: Connection = "auto"


@dataclass(frozen=True)
class AddedBattery(Added):
    kind = "battery"
    kw: float
    kwh: float
    kva: float
    stored: float  # at the start, as a share of `kwh`
    reserve: float  # likewise
    efficiency: float  # of the round trip
    phases: str = ""
    connection: Connection = "auto"


@dataclass(frozen=True)
class FeederSource:
    """Where a feeder comes from."""

    path: Path
    added_pv: tuple[AddedPV, ...] = ()
    scenario: Path | None = None  # the file to blame for what is added, and the plant's settings
    added_batteries: tuple[AddedBattery, ...] = ()
    with_batteries: bool = False  # a GLM model's are devices, and no part of a metered load


@dataclass(frozen=True)
class Event:
    """Something that happens to the plant, from `time_s` on.

    An inverter can `trip` (give nothing), `ignore` its setpoints (full power, no reactive power)
    and `restore`. `set` moves the control named `element` to `value`. A tap or capacitor can `jam`
    where it stands, until it is `free` again.
    """

    time_s: float
    action: Action
    element: str
    value: float = 0.0

    @property
    def of_control(self) -> bool:
        return self.action in ("set", "jam", "free")


@dataclass(frozen=True)
class PlantSettings:
    """How a plant is driven. A device with no profile here plays the model's own shape."""

    start_s: float = 0.0
    stop_s: float | None = None
    step_s: float = 60.0
    load: Profile | None = None  # takes the place of the model's load multiplier
    irradiance: Profile | None = None
    # by name or glob pattern, ignoring case; these win over the two above
    loads: Mapping[str, Profile] = field(default_factory=dict)
    inverters: Mapping[str, Profile] = field(default_factory=dict)
    min_power_factor: float = 0.0
    generators: tuple[str, ...] = ()  # the loads that `Setpoints.generator_kva` dispatches
    impedance_scale: float = 1.0  # on the series impedance of every line
    volt_var: bool = False  # IEEE 1547 category B volt-var and volt-watt, in place of setpoints
    events: tuple[Event, ...] = ()
    notices: tuple[str, ...] = ()  # what was mended in reading the profiles, to tell the user
    date: datetime.date | None = None  # of the first day, if the scenario gives one


@dataclass(frozen=True)
class Geometry:
    """Where the buses are, for drawing."""

    distance_km: Mapping[str, float]  # along the lines, from the source
    coordinates: Mapping[str, tuple[float, float]]  # of the buses that have them
    edges: tuple[tuple[str, str], ...]


class FeederModel(Feeder, Protocol):
    """A feeder as its files describe it. Every order stays the same at all positions."""

    @property
    def notices(self) -> tuple[str, ...]:
        """What the user should know, such as buses that are left out."""

    def network_at(self, positions: Floats) -> Network:
        """The network with the controls at other positions."""

    def stamps(self, controls: Sequence[int]) -> tuple[Stamp, ...]:
        """How the admittance follows each of these taps and capacitor steps."""

    def available_kw(self, irradiance_w_m2: Floats) -> Floats:
        """What each inverter could give, after its curves, cut-in and ratings."""

    def nominal_loads(self) -> list[tuple[str, float]]:
        """For each load, the object that it is part of and its nominal kW; 0 for generation."""

    def node_voltages(self) -> Complexes:
        """The simulator's per-unit solution for `state`."""

    def geometry(self) -> Geometry: ...

    def close(self) -> None: ...


class Balance(NamedTuple):
    """Where the feeder's power comes from and goes. NaN where there is no power flow."""

    source_kw: float  # positive into the feeder
    losses_kw: float  # in its lines and transformers


class Plant(Protocol):
    """A simulator stepped through time. What it returns is the truth, with no noise added."""

    @property
    def model(self) -> FeederModel:
        """The plant's own feeder before the first step, for names, probes and geometry."""

    @property
    def notices(self) -> tuple[str, ...]:
        """What a user should know about how it plays the model."""

    def advance(self, time_s: float) -> Measurement:
        """Move loads and sun to `time_s` and solve, with the setpoints in force."""

    def apply(self, setpoints: Setpoints | None) -> Measurement:
        """Act on new setpoints and solve again at the same time. None releases every device."""

    def balance(self) -> Balance:
        """Of the last solution."""

    def close(self) -> None: ...
