"""A simulated inverter or meter as a SunSpec map, with working reversion timers."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from itertools import chain

from .functions import FUNCTIONS, Function, Nameplate, Quantity
from .models import BASES, COMMON, END, IDENTITY, MARKER, MODELS
from .points import Block, encode_text
from .survey import Identity

BASE = BASES[0]
MEASURED = {False: 701, True: 213}  # the model that holds the measurements, by `meter`
RESOLUTION = 30_000  # the counts that a scale factor leaves for the largest value
# Points that we do not implement must say so in their own type's way. These are the signed ones.
_SIGNED = {
    701: (*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)),
    702: tuple(range(45, 52)),
    704: tuple(range(53, 59)),
    713: (7, 8),
}
_CONTROL_POINTS = {
    point.at + word: name
    for name, point in MODELS[704].points.items()
    for word in range(point.size)
}
_MODES = {"limit": 1, "power": 2, "vars": 4}  # the bits of CtrlModes
_SHARES = {"vars": {0: "kw", 1: "", 3: "kva"}, "power": {0: "kw"}}  # what each mode is a part of


class Twin:
    """A 700-series inverter or battery, or without a nameplate a meter. Any thread may call it."""

    def __init__(
        self, identity: Identity, volts: float, nameplate: Nameplate | None, obeys: bool = True
    ) -> None:
        self._nameplate, self._lock = nameplate or Nameplate(), threading.Lock()
        self._measured = MEASURED[nameplate is None]
        battery = math.isfinite(self._nameplate.kwh)
        models = (701, 702, 704, *[713] * battery) if nameplate else (self._measured,)
        self._models = {model: _blank(model) for model in (COMMON, *models)}
        for field, (start, stop) in IDENTITY.items():
            self._models[COMMON][start:stop] = encode_text(getattr(identity, field))[: stop - start]
        quantities = ("power" if battery else "limit", "vars") if nameplate and obeys else ()
        self._functions = [f for f in FUNCTIONS if f.model == 704 and f.quantity in quantities]
        self._timed = list({f.timer: f for f in self._functions}.values())  # one for each timer
        self._ends: dict[Function, float] = {}  # of the timers that run
        self._shown: dict[str, float] = {}
        self._unread: dict[str, float] = {}
        self._in_force: dict[Quantity, float] | None = None
        before = (len(words) for model, words in self._models.items() if model < 704)
        self._controls_at = BASE + len(MARKER) + sum(before)
        if nameplate:
            self._rate(nameplate, volts)
        self.size = len(MARKER) + sum(map(len, self._models.values())) + 2

    def read(self, at: int, count: int) -> list[int]:
        with self._lock:
            self._run_timers()
            self._put_shown()
            if at + count > self._controls_at:
                for function, end in self._ends.items():
                    self._put(704, **{_remaining(function): math.ceil(end - time.monotonic())})
            words = [*MARKER, *chain.from_iterable(self._models.values()), END, 0]
        return words[at - BASE : at - BASE + count]

    def write(self, at: int, words: Sequence[int]) -> bool:
        """Returns whether it is taken. Only the controls can be written, within their ranges."""
        start = at - self._controls_at
        named = {_CONTROL_POINTS.get(place, "") for place in range(start, start + len(words))}
        if not self._functions or "" in named:
            return False
        with self._lock:
            self._run_timers()
            changed = self._models[704].copy()
            changed[start : start + len(words)] = words
            block = Block(MODELS[704].points, changed)
            if not all(self._allows(name, block[name]) for name in named):
                return False
            self._models[704] = changed
            for function in self._timed:
                values = {f.value for f in self._functions if f.timer == function.timer}
                if named & {*values, function.enable, function.timer}:
                    if block[function.enable] and (timer_s := block[function.timer]):
                        self._ends[function] = time.monotonic() + timer_s
                    else:
                        self._stop(function)
            self._in_force = None
            return True

    def in_force(self) -> dict[Quantity, float]:
        """The kW or kvar of each function that is enabled."""
        with self._lock:
            self._run_timers()
            if self._in_force is None:
                enabled = (f for f in self._timed if self._block(704)[f.enable])
                self._in_force = {function.quantity: self._asked(function) for function in enabled}
            return self._in_force

    def show(self, values: Mapping[str, float]) -> None:
        """Give it measurements, by their points' names."""
        with self._lock:
            self._unread |= values

    def _put_shown(self) -> None:
        """Only for a reader, and only what has changed: most values are never asked for."""
        new = {name: x for name, x in self._unread.items() if x != self._shown.get(name)}
        self._shown, self._unread = self._shown | new, {}
        for model in self._models.keys() & {self._measured, 713} if new else ():
            self._put(model, **{name: new[name] for name in new if name in MODELS[model].points})

    def _asked(self, function: Function) -> float:
        block, plate, quantity = self._block(704), self._nameplate, function.quantity
        if function.mode is None:
            return block[function.value] / function.per_kw(plate)
        stem, mode = function.mode[0].removesuffix("Mod"), int(block[function.mode[0]])
        if mode not in _SHARES[quantity]:
            return plate.clip(quantity, block[stem] / 1000)
        share = block[f"{stem}Pct"] / 100
        base = _SHARES[quantity][mode] or ("inject_kvar" if share > 0 else "absorb_kvar")
        return plate.clip(quantity, share * getattr(plate, base))

    def _allows(self, name: str, value: float) -> bool:
        if math.isnan(self._block(704)[name]) or name.endswith("Rem"):
            return False
        if name.endswith(("Ena", "EnaRvrt", "Pri")) or name == "WSetMod":
            return value in (0, 1)
        if name == "VarSetMod":
            return value in (*_SHARES["vars"], 4)
        return abs(value) <= 100 if name.endswith(("Pct", "PctRvrt")) else math.isfinite(value)

    def _run_timers(self) -> None:
        now = time.monotonic()
        for function in [function for function, end in self._ends.items() if now >= end]:
            block = self._block(704)
            for same in (f for f in self._functions if f.timer == function.timer):
                pairs = zip((same.value, same.enable), same.fallback or (), strict=True)
                self._put(704, **{name: block[fallback] for name, fallback in pairs})
            self._stop(function)
            self._in_force = None

    def _stop(self, function: Function) -> None:
        if self._ends.pop(function, None):
            self._put(704, **{_remaining(function): 0})

    def _rate(self, plate: Nameplate, volts: float) -> None:
        watts = 1000 * max(plate.kva, plate.kw)
        self._scale(701, W=watts, Var=watts, LLV=volts)
        self._scale(702, WMax=watts, VAMax=watts, VarMaxInj=watts, VNom=volts)
        self._put(
            702,
            VNom=volts,
            VNomRtg=volts,
            WChaRteMaxRtg=1000 * plate.charge_kw,
            WDisChaRteMaxRtg=1000 * plate.discharge_kw,
            CtrlModes=sum({_MODES[function.quantity] for function in self._functions}),
        )
        sizes = plate.kw, plate.kva, plate.inject_kvar, plate.absorb_kvar
        for name, size in zip(("WMax", "VAMax", "VarMaxInj", "VarMaxAbs"), sizes, strict=True):
            self._put(702, **{name: 1000 * size, f"{name}Rtg": 1000 * size})
        for function in self._functions:
            assert function.fallback is not None
            self._scale(704, **{function.value: 100 if function.percent_of else RESOLUTION})
            rest = 100 if function.quantity == "limit" else 0
            off = (function.enable, function.fallback[1], function.timer, _remaining(function))
            self._put(
                704, **dict.fromkeys(off, 0), **{function.value: rest, function.fallback[0]: rest}
            )
            self._put(704, **dict([function.mode] if function.mode else []), VarSetPri=0)
        if 713 in self._models:
            self._scale(713, WHRtg=1000 * plate.kwh, SoC=100)
            self._put(713, WHRtg=1000 * plate.kwh)

    def _scale(self, model: int, **largest: float) -> None:
        for name, value in largest.items():
            exponent = math.ceil(math.log10(max(value, 1.0) / RESOLUTION))
            self._models[model][MODELS[model].points[name].scale or 0] = exponent & 0xFFFF

    def _put(self, model: int, **values: float) -> None:
        block = self._block(model)
        for name, value in values.items():
            point = block.points[name]
            try:
                words = block.encode(name, value)
            except ValueError:
                words = point.absent
            self._models[model][point.at : point.at + point.size] = words

    def _block(self, model: int) -> Block:
        return Block(MODELS[model].points, self._models[model])


def _remaining(function: Function) -> str:
    return function.timer.removesuffix("Tms") + "Rem"


def _blank(model: int) -> list[int]:
    """A model that implements nothing."""
    length = MODELS[model].length
    words = [model, length, *[0xFFFF] * length]
    if model == COMMON:
        words[2:] = [*[0] * (length - 2), 0xFFFF, 0x8000]
    elif model == MEASURED[True]:
        words[2:-2] = [0x7FC0, 0] * (length // 2 - 1)
    elif model == 701:
        words[123:] = [0] * 32  # a text
    for at in _SIGNED.get(model, ()):
        words[at] = 0x8000
    for point in MODELS[model].points.values():
        words[point.at : point.at + point.size] = point.absent
    return words
