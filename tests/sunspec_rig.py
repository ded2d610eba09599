"""Synthetic SunSpec devices on loopback, with their quirks, that share no code with the product.

Their maps are laid out from the model files that pysunspec2 ships, and their server reads and
writes Modbus frames by itself.
"""

import asyncio
import contextlib
import json
import struct
import threading
import time
from dataclasses import replace
from importlib.resources import files

import numpy as np
from running import FEEDER

from voltpursuit.agent import load_scenario
from voltpursuit.agent.loop.fallback import Fallback
from voltpursuit.agent.scenario.field import field_plan
from voltpursuit.federates.link import Command
from voltpursuit.federates.signals import Setpoints
from voltpursuit.federates.sunspec.link import FieldLink

BATTERY = "New Storage.b1 bus1=mid kv=4.16 kwrated=100 kva=100 kwhrated=400\n"
FEEDER_WITH_CONTROLS = FEEDER.replace(
    "Set VoltageBases", f"{BATTERY}New Capacitor.bank bus1=mid kv=4.16 kvar=300\nSet VoltageBases"
)
_FORMATS = {"int16": "h", "sunssf": "h", "pad": "h", "int32": "i", "float32": "f"}
_ABSENT = {"h": -(2**15), "i": -(2**31), "f": float("nan"), "H": 2**16 - 1, "I": 2**32 - 1}


def published(model):
    """Each point of a model's fixed part, with its place."""
    path = files("sunspec2") / "models" / "json" / f"model_{model}.json"
    group, at, points = json.loads(path.read_text())["group"], 0, {}
    inner = [
        {**p, "name": f"{g['name']}.{p['name']}"}
        for g in group.get("groups", ())
        for p in g["points"]
    ]
    for point in group["points"] + inner:
        points[point["name"]], at = point | {"at": at}, at + point["size"]
    return points


def _format(point):
    return _FORMATS.get(point["type"], {1: "H", 2: "I"}.get(point["size"], f"{2 * point['size']}s"))


class Device:
    """`models` are pairs of a model's ID and raw values. What is left out is not implemented."""

    def __init__(self, *models, base=40000, end=(0xFFFF, 0), low_word_first=False):
        self.base, self.words, self.places = base, [0x5375, 0x6E53], {}
        self.low_word_first = low_word_first
        for model, values in models:
            points, start = published(model), len(self.words)
            size = sum(point["size"] for point in points.values())
            self.words += [0] * size
            for name, point in points.items():
                self.places[model, name] = start + point["at"], point
                self[model, name] = _ABSENT.get(_format(point), b"")
            for name, value in ({"ID": model, "L": size - 2} | values).items():
                self[model, name] = value
        self.words += end
        self.log = []  # (model, point, raw value) of each write that it took
        self.functions, self.most_registers, self.delay_s = {3, 4, 6, 16}, 125, 0.0
        self.before = lambda function, at, count: None  # may return an exception code
        self.after_write = lambda: None

    @classmethod
    def from_dump(cls, path):
        device = cls()
        device.words = []
        for line in path.read_text().splitlines():
            words = [int(word, 16) for word in line.split()]
            for name, point in (published(words[0]) if words[0] in (123, 704) else {}).items():
                device.places[words[0], name] = len(device.words) + point["at"], point
            device.words += words
        return device

    def __setitem__(self, key, value):
        at, point = self.places[key]
        packed = struct.pack(
            f">{_format(point)}", value.encode() if isinstance(value, str) else value
        )
        words = struct.unpack(f">{point['size']}H", packed)
        self.words[at : at + len(words)] = words[:: self._order(point)]

    def __getitem__(self, key):
        at, point = self.places[key]
        words = self.words[at : at + point["size"]][:: self._order(point)]
        return struct.unpack(f">{_format(point)}", struct.pack(f">{len(words)}H", *words))[0]

    def written(self):
        """The names of the points that were written since the last call, in order."""
        log, self.log = self.log, []
        return [name for _, name, _ in log]

    def answer(self, function, data):
        at, count = struct.unpack(">HH", data[:4])
        count, start = 1 if function == 6 else count, at - self.base
        code = self.before(function, at, count) or (function not in self.functions and 1)
        code = code or (count > self.most_registers and 3)
        if code := code or (not 0 <= start <= len(self.words) - count and 2):
            return bytes([function | 0x80, code])
        if function in (3, 4):
            return struct.pack(
                f">BB{count}H", function, 2 * count, *self.words[start : start + count]
            )
        self.words[start : start + count] = struct.unpack(f">{count}H", data[-2 * count :])
        for key, (place, point) in self.places.items():
            if start <= place + point["size"] - 1 < start + count:
                self.log.append((*key, self[key]))
        self.after_write()
        return bytes([function]) + data[:4]

    def _order(self, point):
        return -1 if self.low_word_first and point["size"] == 2 else 1


def new_inverter(kva=440, maker="Acme", battery=False, **options):
    """700 series, on a 4.16 kV bus: 300 kW, -20 kvar and 1.02 pu."""
    volts = dict.fromkeys(("VL1", "VL2", "VL3"), 24498)
    ac = {"InvSt": 3, "W": 3000, "W_SF": 2, "Var": -200, "Var_SF": 2, "V_SF": -1, **volts}
    sizes = dict.fromkeys(("WMaxRtg", "VAMaxRtg", "VarMaxInjRtg", "VarMaxAbsRtg"), 10 * kva)
    sizes |= dict.fromkeys(("WChaRteMaxRtg", "WDisChaRteMaxRtg")[: 2 * battery], 8 * kva)
    controls = {name: 0 for name in published(704) if name.startswith(("WMax", "WSet", "VarSet"))}
    controls |= {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "VarSetPct_SF": -1, "WSetPct_SF": -1}
    storage = [(713, {"WHRtg": 400, "WH_SF": 3, "SoC": 625, "Pct_SF": -1})] * battery
    capacity = sizes | {"W_SF": 2, "VA_SF": 2, "Var_SF": 2}
    return Device(
        (1, {"Mn": maker}), (701, ac), (702, capacity), (704, controls), *storage, **options
    )


def old_inverter(kva=440, maker="Acme", model=103, more=(), **options):
    """The same in the older models: integers in 103, or floats in 113."""
    ac = {"St": 4, "W": 300e3, "VAr": -20e3} | {f"PhVph{k}": 2449.8 for k in "ABC"}
    if model == 103:
        ac |= {"W": 3000, "W_SF": 2, "VAr": -200, "VAr_SF": 2, "V_SF": -1}
        ac |= {f"PhVph{k}": 24498 for k in "ABC"}
    plate = {"WRtg": 10 * kva, "VARtg": 10 * kva, "VArRtgQ1": 5 * kva, "VArRtgQ4": -5 * kva}
    plate |= {"WRtg_SF": 2, "VARtg_SF": 2, "VArRtg_SF": 2}
    controls = {name: 0 for name in published(123) if name.startswith(("WMax", "VAr"))}
    controls |= {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1, "VArPct_SF": -1}
    models = (1, {"Mn": maker}), (model, ac), (120, plate), (123, controls), *more
    return Device(*models, **options)


def meter_model(model=203):
    """100, 200 and 300 kW, each with a tenth as many kvar."""
    scale, factors = (100, {"W_SF": 2, "VAR_SF": 2, "V_SF": 0}) if model < 210 else (1, {})
    values = {"W": 600_000 // scale, "VAR": 60_000 // scale}
    for k, phase in enumerate("ABC", 1):
        values |= {f"Wph{phase}": k * 100_000 // scale, f"VARph{phase}": k * 10_000 // scale}
        values[f"PhVph{phase}"] = 2474
    return model, values | factors


class Server(contextlib.AbstractContextManager):
    """`mangle` may change each frame that goes out. A unit that it lacks is silent."""

    def __init__(self, units, port=0, silence_s=0.0):
        self.units = units if isinstance(units, dict) else {1: units}
        self.mangle, self.connections, self.requests = lambda frame: frame, 0, []
        self._silence_s, self._writers = silence_s, []
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(
            asyncio.start_server(self._serve, "127.0.0.1", port)
        )
        self.port = self._server.sockets[0].getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    async def _stop(self):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()
        await asyncio.gather(*(asyncio.all_tasks() - {asyncio.current_task()}))

    async def _serve(self, reader, writer):
        self.connections, opened = self.connections + 1, time.monotonic()
        self._writers.append(writer)
        with contextlib.suppress(OSError, asyncio.IncompleteReadError), contextlib.closing(writer):
            while True:
                number, _, size, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                function, *data = await reader.readexactly(size - 1)
                if time.monotonic() - opened < self._silence_s:
                    return
                self.requests.append((unit, function))
                if device := self.units.get(unit):
                    body = device.answer(function, bytes(data))
                    frame = struct.pack(">HHHB", number, 0, len(body) + 1, unit) + body
                    self._loop.call_later(device.delay_s, self._send, writer, self.mangle(frame))

    def _send(self, writer, frame):
        if not writer.is_closing():
            writer.write(frame)


class Field(contextlib.AbstractContextManager):
    """Our link, stepped by hand. Its inverters are "roof", 440 kVA, and "field", 990 kVA."""

    def __init__(
        self, model, *devices, interval_s=20, valid_s=60, tables=None, scheduled=(), **keys
    ):
        data = {"feeder": {"model": "unused.dss"}, "time": {"interval_s": interval_s}}
        data["field"] = {"write": True, "timeout_s": 5, "device": list(devices)} | keys
        scenario, self.notices, self.valid_s = load_scenario(data | (tables or {})), [], valid_s
        factor = scenario.limits.min_power_factor
        safe = Fallback(scenario.safety, interval_s, model.network.inverters, factor).safe
        self.plan, self.probes = (
            replace(field_plan(scenario, model, safe), scheduled=scheduled),
            model.network.probes.names,
        )
        self.link = FieldLink(self.plan, model, lambda time_s: time_s, self.notices.extend, 30)

    def __enter__(self):
        self.notices.extend(self.link.join())
        return self

    def __exit__(self, *_):
        self.link.leave()

    def read(self):
        self.reading = self.link.receive(time.monotonic())
        self.troubles = {(one.device, one.kind) for one in self.reading.troubles}
        return self.reading.measurement

    def step(self, p_kw=220.0, q_kvar=-110.0, battery_kva=()):
        """Read, then send both inverters the same. Returns who accepted."""
        self.read()
        setpoints = Setpoints(
            np.full(2, float(p_kw)), np.full(2, float(q_kvar)), np.array(battery_kva, complex)
        )
        return self.link.send(Command(setpoints, self.valid_s)).tolist()

    def voltage_pu(self, probe):
        return self.reading.measurement.voltage_pu[self.probes.index(probe)]


def at(server, element="roof", **keys):
    return {"element": element, "address": server.address} | keys
