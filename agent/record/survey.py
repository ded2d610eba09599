"""What either side records of the feeder itself: its layout, its extremes and its energy."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...federates.feeder import FeederModel
from ...solver.arrays import Floats
from ...solver.problem import Problem


def plain(values: Any) -> Any:
    """Numbers as JSON can hold them: None where they are not finite."""
    if isinstance(values, np.ndarray):
        return [value if math.isfinite(value) else None for value in values.tolist()]
    return float(values) if math.isfinite(values) else None


def describe_feeder(model: FeederModel, problem: Problem) -> dict[str, Any]:
    """The content of feeder.json."""
    geometry, probes, inverters = model.geometry(), model.network.probes, model.network.inverters
    v_min, v_max = plain(problem.v_min), plain(problem.v_max)
    return {
        "probes": {
            "bus": probes.bus,
            "phase": probes.phase,
            "base_kv": plain(probes.base_kv),
            "distance_km": [plain(geometry.distance_km.get(bus, math.nan)) for bus in probes.bus],
            "v_min": v_min,
            "v_max": v_max,
        },
        "inverters": {"name": inverters.names, "bus": inverters.bus, "kva": plain(inverters.kva)},
        "coordinates": {bus: (float(x), float(y)) for bus, (x, y) in geometry.coordinates.items()},
        "edges": geometry.edges,
        "v_min": _commonest(v_min),
        "v_max": _commonest(v_max),
    }


class Extremes:
    """Every probe's voltage at the steps with the highest and the lowest limited one."""

    def __init__(self, problem: Problem) -> None:
        limited = np.isfinite(problem.v_min) | np.isfinite(problem.v_max)
        self._limited = limited if limited.any() else ~limited
        self.lowest_pu, self.highest_pu = math.inf, -math.inf
        self.snapshots: dict[str, Any] = {}
        self.changed = False

    def watch(self, times_s: Floats, voltage_pu: Floats) -> tuple[Floats, Floats]:
        """Take in a row of voltages for each time. Returns each row's lowest and highest."""
        limited = voltage_pu[:, self._limited]
        low = np.fmin.reduce(limited, axis=1, initial=np.nan)
        high = np.fmax.reduce(limited, axis=1, initial=np.nan)
        if (low < self.lowest_pu).any():
            row = int(np.nanargmin(low))
            self.lowest_pu = low[row]
            self._keep("lowest", times_s[row], voltage_pu[row])
        if (high > self.highest_pu).any():
            row = int(np.nanargmax(high))
            self.highest_pu = high[row]
            self._keep("highest", times_s[row], voltage_pu[row])
        return low, high

    def _keep(self, which: str, time_s: float, voltage_pu: Floats) -> None:
        self.snapshots[which] = {"time_s": float(time_s), "voltage_pu": plain(voltage_pu.round(6))}
        self.changed = True


class Energy:
    """Running totals for each inverter."""

    def __init__(self, names: Sequence[str], period_s: float, stop_s: float | None) -> None:
        self._names, self._period_s = names, period_s
        self._stop_s = math.inf if stop_s is None else stop_s
        self._totals = np.zeros((3, len(names)))

    def hours(self, times_s: Floats) -> Floats:
        """For how long the values at each time hold."""
        return np.minimum(self._period_s, self._stop_s - times_s) / 3600

    def add(self, times_s: Floats, available_kw: Floats, p_kw: Floats, q_kvar: Floats) -> None:
        """Take in a row for each time."""
        hours = self.hours(times_s)[:, None]
        powers = (available_kw, np.maximum(available_kw - p_kw, 0.0), np.abs(q_kvar))
        self._totals += [np.nansum(hours * power, axis=0) for power in powers]

    def totals(self) -> dict[str, Any]:
        keys = ("available_kwh", "curtailed_kwh", "reactive_kvarh")
        each = (dict(zip(keys, row, strict=True)) for row in self._totals.T.tolist())
        return {
            **dict(zip(keys, self._totals.sum(axis=1).tolist(), strict=True)),
            "inverters": dict(zip(self._names, each, strict=True)),
        }


def _commonest(limits: list[float | None]) -> float | None:
    counts = Counter(limit for limit in limits if limit is not None)
    return counts.most_common(1)[0][0] if counts else None
