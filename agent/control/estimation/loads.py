"""The loads, taps and capacitors that best explain the head meter and the measured voltages.

Weighted least squares, with the model's loads as pseudo-measurements:

    d = d0 + C Hᵀ S⁻¹ r,    S = H C Hᵀ + R,    r = z - h(d) + H (d - d0)

Here d0 is the model's demand at the last estimate's level and C its covariance, z the meters and
R theirs, h the exact power flow and H its sensitivities. R also allows for a wrong source voltage
and wrong impedances, which are the feedback's to learn and must not pass for load.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....federates.feeder import FeederModel
from ....federates.signals import Measurement
from ....solver.arrays import Bools, Complexes, Floats, Ints
from .meters import MeterModel, as_vector, step_effects

# Standard deviations. Of the loads, as shares of their expected size:
ALL_LOADS, EACH_PHASE, EACH_LOAD, ALL_KVAR, EACH_KVAR = 1.0, 0.2, 0.4, 0.2, 0.15
VOLTMETER_PU, SOURCE_PU = 0.002, 0.01
HEAD_METER = 0.003  # of the feeder's loads and inverters together
IMPEDANCES = 0.2
# By how much the sum of squares must fall for us to believe in:
A_REGULATOR_MOVE, A_MOVE, A_BAD_VOLTMETER, A_BAD_HEAD_METER = 2.0, 8.0, 25.0, 100.0

LEAST_LEVEL = 0.05
MOST_VOLTMETERS = 200  # more add time and little else
ROUNDS = 4


class Estimate(NamedTuple):
    demand_kva: Complexes
    positions: Floats
    observed: bool  # there was a meter to go by
    head_is_wrong: bool  # the voltages contradict the head meter, which was left out


class _Fit(NamedTuple):
    weights: Floats  # S⁻¹ r, with what the moves and bad meters explain taken out of r
    moves: Floats  # in steps
    cost: float


class LoadEstimator:
    def __init__(self, model: FeederModel, infers_positions: bool) -> None:
        self._model, network = model, model.network
        self._nominal = self._demand = model.state.demand_kva
        self._positions, self._level = model.state.positions, 1.0
        self._meters = MeterModel(network)
        stepped = [one.kind != "switch" and len(one.positions) > 1 for one in model.controls]
        self._controls = np.flatnonzero(np.array(stepped, bool) & infers_positions)
        self._effects = step_effects(model, self._controls)
        regulators = network.regulators
        self._taps = model.controls.indices(regulators.taps)
        self._regulating = np.isin(self._controls, self._taps)
        self._suspected = np.full(len(self._controls), np.nan)  # at first, any move is likely
        self._voltages = len(self._taps) + len(network.probes.bus)
        self._size_kva = np.abs(self._nominal).sum() + network.inverters.kva.sum() + 1e-3
        sizes = len(network.probes.bus), len(self._effects) - self._voltages
        meters = np.repeat([VOLTMETER_PU, HEAD_METER * self._size_kva], sizes)
        self._deviations = np.append(np.maximum(regulators.half_band / 2, VOLTMETER_PU), meters)
        self._unknown = np.zeros(len(self._nominal), bool)
        self._forget_sensitivities()

    def update(self, now: Measurement, unknown: Bools, unplaced: Bools) -> Estimate:
        """Estimate the `unknown` loads and `unplaced` controls. `now` gives every PV output."""
        self._place(np.where(unplaced, self._positions, now.positions))
        consumers = unknown & (self._nominal.real > 0)
        prior = np.where(
            unknown, np.where(consumers, self._level, 1) * self._nominal, now.demand_kva
        )
        demand = np.where(unknown, self._demand, prior)
        pv_kva, readings = now.pv_kw + 1j * now.pv_kvar, self._readings(now, unplaced)
        observed, head_is_wrong = bool(np.isfinite(readings[len(self._taps) :]).any()), False
        suspected = self._suspected
        for round_ in range(ROUNDS if observed else 0):
            power_kva = np.concatenate([demand, -pv_kva])
            if (expected := self._meters.expect(power_kva)) is None:
                demand, self._level = np.where(unknown, 0.5 * prior, prior), 0.5 * self._level
                continue
            rows = self._linearise(power_kva, np.isfinite(readings), unknown)
            away = np.concatenate([(demand - prior).real, (demand - prior).imag])
            residual = (readings - expected)[rows] + self._slopes @ away
            fit, head_is_wrong = self._fit_all(residual, expected, unplaced)
            change = self._factors @ (self._variances() * (self._by_factor.T @ fit.weights))
            before, demand = demand, prior + change[: len(prior)] + 1j * change[len(prior) :]
            # Readings of different moments can look like a move, so a rare one must show twice.
            sure = self._regulating | (fit.moves * suspected > 0) | np.isnan(suspected)
            self._suspected = fit.moves * ~sure
            if (fit.moves * sure).any():
                self._move(fit.moves * sure)
            elif round_ or np.abs(demand - before).sum() < HEAD_METER * self._size_kva:
                break
        if consumers.any():
            level = demand.real[consumers].sum() / self._nominal.real[consumers].sum()
            self._level = max(float(level), LEAST_LEVEL)
        self._demand = demand
        return Estimate(demand, self._positions, observed, head_is_wrong)

    def _forget_sensitivities(self) -> None:
        self._seen = np.zeros(len(self._effects), bool)  # the parts of the reading that ever came
        self._rows: Ints = np.zeros(0, np.int64)  # those in use
        self._slopes = np.zeros((0, 2 * len(self._nominal)))

    def _readings(self, now: Measurement, unplaced: Bools) -> Floats:
        """A free regulator whose tap is not known counts as a meter: it rests within its band."""
        source_kva = now.source_kva.astype(complex)
        if np.isfinite(source_kva[:-1]).all():  # the total adds nothing
            source_kva[-1] = np.nan
        source_kva[np.isnan(source_kva)] = complex(np.nan, np.nan)
        voltage_pu = np.append(np.where(unplaced[self._taps], 1.0, np.nan), now.voltage_pu)
        return as_vector(np.where(self._live, voltage_pu, np.nan), source_kva)

    @property
    def _live(self) -> Bools:
        unloaded = self._meters.unloaded
        return (
            np.ones(self._voltages, bool) if unloaded is None else unloaded[: self._voltages] > 0.1
        )

    def _place(self, positions: Floats) -> None:
        if (moved := np.abs(positions - self._positions) > 1e-9).any():
            if rewired := moved[self._model.controls.of_kind("switch")].any():
                self._forget_sensitivities()
            guess = None if rewired else self._meters.state
            self._positions = positions
            self._meters = MeterModel(self._model.network_at(positions), guess)

    def _move(self, moves: Floats) -> None:
        positions, (places, _) = self._positions.copy(), self._places()
        for control, place in zip(
            self._controls[moves != 0], (places + moves)[moves != 0], strict=True
        ):
            positions[control] = self._model.controls[control].positions[int(place)]
        self._place(positions)

    def _places(self) -> tuple[Floats, Floats]:
        """The number of the step at which each control stands, and of its last step."""
        steps = [np.array(self._model.controls[control].positions) for control in self._controls]
        standing = zip(steps, self._positions[self._controls], strict=True)
        places = [np.abs(each - position).argmin() for each, position in standing]
        return np.array(places, float), np.array([len(each) - 1 for each in steps], float)

    def _linearise(self, power_kva: Complexes, metered: Bools, unknown: Bools) -> Ints:
        """The parts of the reading in use. H changes little, so each row is worked out once."""
        if len(new := np.flatnonzero(metered & ~self._seen)):
            self._seen |= metered
            is_probe = (new >= len(self._taps)) & (new < self._voltages)
            room = max(MOST_VOLTMETERS - len(self._rows), 0)
            spread = np.linspace(0, is_probe.sum() - 1, min(room, int(is_probe.sum()))).astype(int)
            rows = np.append(new[~is_probe], new[is_probe][spread])
            self._slopes = np.vstack([self._slopes, self._meters.sensitivities(power_kva, rows)])
            self._rows = np.append(self._rows, rows)
        elif np.array_equal(unknown, self._unknown):
            return self._rows
        self._unknown, self._factors = unknown, self._load_factors(unknown)
        self._by_factor = self._slopes @ self._factors
        common, others = self._by_factor[:, :1], self._by_factor[:, 1:]
        self._covariances = common @ common.T, others @ others.T
        return self._rows

    def _load_factors(self, unknown: Bools) -> sp.csr_array:
        """F, with C = F Fᵀ at full load. Its first column moves all the consumers together."""
        network, nominal = self._model.network, self._nominal * unknown
        branches, consumers = network.loads.branches, nominal.real > 0
        phases = np.unique(np.array(network.nodes.phase)[branches.start], return_inverse=True)[1]
        shape = len(nominal), phases.max(initial=0) + 1
        by_phase = sp.coo_array((branches.share, (branches.device, phases)), shape).toarray()
        together = np.column_stack([np.full(len(nominal), ALL_LOADS), EACH_PHASE * by_phase])
        factors = sp.hstack(
            [
                sp.csr_array((nominal * consumers)[:, None] * together),
                sp.csr_array(1j * ALL_KVAR * np.abs(nominal * consumers)[:, None]),
                sp.diags_array(EACH_LOAD * nominal),
                sp.diags_array(1j * EACH_KVAR * np.abs(nominal)),
            ]
        )
        return sp.vstack([factors.real, factors.imag], format="csr")

    def _variances(self) -> Floats:
        return np.append(1.0, np.full(self._factors.shape[1] - 1, self._level**2))

    def _fit_all(self, residual: Floats, expected: Floats, unplaced: Bools) -> tuple[_Fit, bool]:
        """The fit, and whether it is one without the head meter."""
        voltmeters, unloaded = self._rows < self._voltages, self._meters.unloaded
        rise = (expected - (expected if unloaded is None else unloaded))[self._rows] * voltmeters
        covariance = self._covariances[0] + self._level**2 * self._covariances[1]
        covariance += np.diag(self._deviations[self._rows] ** 2)
        covariance += SOURCE_PU**2 * np.outer(voltmeters, voltmeters)
        covariance += IMPEDANCES**2 * np.outer(rise, rise)
        used = np.isfinite(residual)
        fit = self._fit(residual, covariance, used, unplaced)
        if fit.cost > A_BAD_HEAD_METER and (used & ~voltmeters).any() and (used & voltmeters).any():
            without = self._fit(residual, covariance, used & voltmeters, unplaced)
            if 2 * without.cost + A_BAD_HEAD_METER < fit.cost:
                return without, True
        return fit, False

    def _fit(self, residual: Floats, covariance: Floats, used: Bools, unplaced: Bools) -> _Fit:
        rows, residual = self._rows[used], residual[used]
        inverse = np.linalg.inv(covariance[np.ix_(used, used)])
        voltmeters = np.eye(len(rows))[:, rows < self._voltages]
        causes = np.hstack([self._effects[rows], voltmeters])
        (places, last), free = self._places(), unplaced[self._controls]
        unbounded = np.full(voltmeters.shape[1], np.inf)
        bounds = np.append(-places * free, -unbounded), np.append((last - places) * free, unbounded)
        moves = np.where(self._regulating, A_REGULATOR_MOVE, A_MOVE)
        prices = np.append(moves, np.full(len(unbounded), A_BAD_VOLTMETER))
        sizes = _fewest_causes(
            causes.T @ inverse @ causes, causes.T @ (inverse @ residual), bounds, prices
        )
        left = residual - causes @ sizes
        weights = np.zeros(len(used))
        weights[used] = inverse @ left
        return _Fit(
            weights, sizes[: len(places)], float(left @ weights[used] + prices @ (sizes != 0))
        )


def _fewest_causes(
    curvature: Floats, slope: Floats, bounds: tuple[Floats, Floats], prices: Floats
) -> Floats:
    """An x with a low ``x @ curvature @ x - 2 * slope @ x + prices @ (x != 0)``.

    The bounded entries are whole numbers. Each pass makes the one change that gains most. Taps in
    series stall that, so it also starts from their joint optimum, rounded.
    """
    own, whole = np.diag(curvature) + 1e-12, np.isfinite(bounds[0])
    free = whole & (bounds[0] < bounds[1])
    joint = np.zeros(len(slope))
    ridge = 0.01 * np.eye(free.sum())
    joint[free] = np.linalg.solve(curvature[np.ix_(free, free)] + ridge, slope[free]).round()
    best, least = np.zeros(len(slope)), 0.0
    for x in [np.zeros(len(slope)), *([joint.clip(*bounds)] if joint.any() else [])]:
        for _ in range(40 if len(x) else 0):
            pull = slope - curvature @ x + own * x
            new = np.clip(np.where(whole, (pull / own).round(), pull / own), *bounds)
            now, then = (own * y**2 - 2 * pull * y + prices * (y != 0) for y in (x, new))
            gains = now - np.minimum(then, 0.0)
            if gains[k := gains.argmax()] < 0.01:
                break
            x[k] = new[k] if then[k] < 0 else 0.0
        if (cost := x @ curvature @ x - 2 * slope @ x + prices @ (x != 0)) < least:
            best, least = x, cost
    return best
