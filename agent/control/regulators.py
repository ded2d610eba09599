"""How the voltages answer when the regulators do their work.

Planning with the taps held would fight them: reactive power that lowers a sensed voltage is
answered by a higher tap, which calls for more reactive power.
"""

from dataclasses import dataclass

import numpy as np

from ...federates.controls import TAP_STEP
from ...federates.feeder import FeederModel
from ...solver.arrays import Complexes, Floats
from ...solver.flow import PowerFlow
from ...solver.network import Network
from .constants import RESTING, STUCK_PU


@dataclass(frozen=True, eq=False)
class Taps:
    """The regulators as they stand. Magnitudes are those of the probes, then the sensed ones."""

    response: Floats  # as `tap_response` gives it
    resting: Floats  # per regulator, the least and the most that it may sense without moving
    runaway: Floats | None = (
        None  # (2, probes, regulators): the rise as a reversed one runs down, up
    )

    def settled(self, magnitudes: Floats) -> Floats:
        """The voltages once each regulator has brought what it senses to its set value."""
        probes, sensed = len(self.response), magnitudes[len(self.response) :]
        return np.asarray(magnitudes[:probes] - self.response @ (sensed - 1.0))

    def answer(self, magnitudes: Floats) -> Floats:
        """The rise of each voltage when those regulators do so that are outside their band."""
        sensed = magnitudes[len(self.response) :][: len(self.resting)]
        low, high = sensed < self.resting[:, 0], sensed > self.resting[:, 1]
        rise: Floats = self.response @ ((1.0 - sensed) * (low | high))
        if self.runaway is None:
            return rise
        return np.asarray(rise + self.runaway[0] @ low + self.runaway[1] @ high)


def working_taps(
    network: Network, response: Floats, state: Complexes, ratios: Floats
) -> Taps | None:
    """The regulators that will follow a plan, which those at their stop will not.

    One that reverse power has turned round regulates its source, which it hardly moves. Once that
    leaves its band, the tap runs from `ratios` to a stop.
    """
    regulators, v = network.regulators, state[:-1]
    phasors, turned = regulators.rows @ v, np.zeros(len(ratios), bool)
    middle, half_band = np.ones(len(ratios)), regulators.half_band
    if regulators.currents is not None and regulators.reverse_band is not None:
        low, high = ratios * regulators.reverse_band.T
        turned = np.isfinite(low) & ((phasors * (regulators.currents @ v).conj()).real > 0.0)
        middle, half_band = np.where(
            turned, [(high + low) / 2, (high - low) / 2], [middle, half_band]
        )
    working = np.abs(np.abs(phasors) - middle) < half_band + STUCK_PU
    if not working.any():
        return None
    response, runaway = response * working, None
    half_band = np.where(response.any(axis=0), RESTING * half_band, np.inf)
    if turned.any():
        runaway = response * (turned * (regulators.stops.T / ratios - 1.0))[:, None]
        response = response * ~turned
    return Taps(response, middle[:, None] + np.outer(half_band, [-1.0, 1.0]), runaway)


def tap_response(model: FeederModel, positions: Floats) -> Floats | None:
    """Per probe and regulator, the rise in voltage per rise in what that regulator senses.

    The other regulators hold what they sense meanwhile. None if no tap is free to move.
    """
    taps = np.flatnonzero(model.controls.of_kind("tap"))
    if not (len(taps) and model.network.regulators.names):
        return None
    base = _unloaded(model.network_at(positions))
    steps = TAP_STEP * np.eye(len(positions))[taps]
    rises = np.array([_unloaded(model.network_at(positions + step)) - base for step in steps]).T
    probes, sensed = np.split(rises, [len(model.network.probes.bus)])
    # Every tap upstream moves what a regulator senses; its own moves the fewest voltages.
    felt = np.abs(sensed) > 0.7 * TAP_STEP
    extent = np.abs(probes).sum(axis=0)
    own = np.unique(np.where(felt, extent, np.inf).argmin(axis=1)[felt.any(axis=1)])
    response = probes[:, own] @ np.linalg.pinv(sensed[:, own], rcond=1e-3)
    response[np.abs(response) < 0.02] = 0.0
    return response if response.any() else None


def _unloaded(network: Network) -> Floats:
    """The probes' voltages, then the sensed ones, with every device off."""
    idle = (np.zeros(len(part.names), complex) for part in (network.loads, network.inverters))
    v = PowerFlow(network).solve(*idle)
    v = np.zeros(network.size, complex) if v is None else v
    return np.hstack([np.abs(part.rows @ v) for part in (network.probes, network.regulators)])
