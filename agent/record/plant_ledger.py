"""What the plant records: the simulator's own state at every step."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...federates.controls import SAME
from ...federates.feeder import Balance, FeederModel
from ...federates.signals import Measurement
from ...solver.problem import Problem
from ..scenario import Scenario
from .files import to_json
from .storage_ledger import StorageLedger
from .survey import Energy, Extremes, describe_feeder, plain
from .tables import make_table, per_inverter

BAND_TOLERANCE_PU = 0.001  # a step counts as outside when it is beyond a limit by more than this
_COUNTS = (
    "steps",
    "steps_outside",
    "steps_above",
    "steps_below",
    "tap_operations",
    "operations",
    "safe_steps",
    "steps_unsolved",
    "outage_steps",
)


class Step(NamedTuple):
    state: Measurement
    fallback: str  # "", or "hold" or "safe" while the agent is silent
    balance: Balance = Balance(np.nan, np.nan)


class PlantLedger:
    side = "plant"
    tables: tuple[str, ...] = ("plant", "inverters")

    def __init__(self, scenario: Scenario, model: FeederModel, problem: Problem) -> None:
        network = model.network
        self.tables += ("voltages",) if scenario.record.voltages else ()
        self._storage = StorageLedger(network.batteries)
        self.tables += ("storage",) if network.batteries.names else ()
        self._problem, self._names = problem, network.inverters.names
        sizes = len(network.probes.bus) + 4 * len(self._names) + 2 * len(network.loads.names)
        self.entry_bytes = 2000 + 8 * sizes
        self._controls, self._taps = model.controls, model.controls.of_kind("tap")
        self._last_positions: Any = None
        self._balance_kwh = np.zeros(len(Balance._fields))
        self._tariff, self._cost = scenario.tariff(), 0.0
        self._served = network.probes.served
        self._once_fed = network.live_rows(network.probes.rows)[self._served]
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        self._extremes = Extremes(problem)
        self._energy = Energy(self._names, scenario.time.step_s, scenario.time.stop_s)
        self._files = {"feeder.json": to_json(describe_feeder(model, problem))}

    def digest(self, entries: Sequence[Step]) -> Mapping[str, Any]:
        times_s, voltage_pu, available_kw, pv_kw, pv_kvar, positions = (
            np.array([getattr(step.state, signal) for step in entries], float)
            for signal in ("time_s", "voltage_pu", "available_kw", "pv_kw", "pv_kvar", "positions")
        )
        fallback = [step.fallback for step in entries]
        low, high = self._extremes.watch(times_s, voltage_pu)
        above = np.fmax.reduce(voltage_pu - self._problem.v_max, axis=1, initial=0.0)
        below = np.fmax.reduce(self._problem.v_min - voltage_pu, axis=1, initial=0.0)
        unsolved = np.isnan(voltage_pu).all(axis=1)  # past voltage collapse
        violation = np.where(unsolved, np.nan, np.maximum(above, below))
        fed = ~np.isnan(voltage_pu[:, self._served])
        once_fed = self._once_fed | np.logical_or.accumulate(fed)
        dark, self._once_fed = once_fed & ~fed, once_fed[-1]
        first = positions[0] if self._last_positions is None else self._last_positions
        before, self._last_positions = np.vstack([first, positions[:-1]]), positions[-1]
        moves = (np.abs(positions - before)[:, self._taps] > SAME).sum(axis=1)
        operations = self._controls.operations(before, positions).sum(axis=1)
        balance_kw = np.array([step.balance for step in entries])
        self._balance_kwh += self._energy.hours(times_s) @ np.nan_to_num(balance_kw)
        if self._tariff is not None:
            prices = [self._tariff.at(time_s) for time_s in times_s]
            self._cost += float(np.nansum(self._energy.hours(times_s) * prices * balance_kw[:, 0]))
        self._energy.add(times_s, available_kw, pv_kw, pv_kvar)
        self._counts.update(
            steps=len(entries),
            steps_outside=int(((violation > BAND_TOLERANCE_PU) | unsolved).sum()),
            steps_unsolved=int(unsolved.sum()),
            outage_steps=int((dark.any(axis=1) & ~unsolved).sum()),
            steps_above=int((above > BAND_TOLERANCE_PU).sum()),
            steps_below=int((below > BAND_TOLERANCE_PU).sum()),
            tap_operations=int(moves.sum()),
            operations=int(operations.sum()),
            safe_steps=fallback.count("safe"),
        )
        powers = {"available_kw": available_kw, "pv_kw": pv_kw, "pv_kvar": pv_kvar}
        hours = self._energy.hours(times_s)
        asked = self._storage.digest([step.state for step in entries], hours)
        if "voltages" in self.tables:
            asked["voltages"] = make_table("voltages", time_s=times_s, voltage_pu=voltage_pu)
        return asked | {
            "plant": make_table(
                "plant",
                time_s=times_s,
                v_min_pu=low,
                v_max_pu=high,
                violation_pu=violation,
                tap_operations=moves,
                fallback=fallback,
                operations=operations,
                source_kw=balance_kw[:, 0],
                losses_kw=balance_kw[:, 1],
                **{key: matrix.sum(axis=1) for key, matrix in powers.items()},
            ),
            "inverters": per_inverter("inverters", times_s, self._names, **powers),
        }

    def totals(self) -> dict[str, Any]:
        return {
            **self._counts,
            "v_min_pu": plain(self._extremes.lowest_pu),
            "v_max_pu": plain(self._extremes.highest_pu),
            "source_kwh": float(self._balance_kwh[0]),
            "losses_kwh": float(self._balance_kwh[1]),
            **self._energy.totals(),
            **self._storage.totals(),
            **({} if self._tariff is None else {"energy_cost": self._cost}),
        }

    def files(self) -> Mapping[str, bytes]:
        files, self._files = self._files, {}
        if self._extremes.changed:
            files["extremes.json"] = to_json(self._extremes.snapshots)
            self._extremes.changed = False
        return files
