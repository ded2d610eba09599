"""How the voltages answer when the regulators do their work.

Planning with the taps held would fight them: reactive power that lowers a sensed voltage is
answered by a higher tap, which calls for more reactive power.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...federates.feeder import FeederModel
from ...solver.arrays import Complexes, Floats
from ...solver.flow import PowerFlow
from ...solver.network import Network
from ...solver.problem import Conditions, Window

TAP_STEP = 0.00625
NEAR_STOP = 4.5 * TAP_STEP
STUCK_PU = 0.005  # a regulator that rests this far outside its band is at its stop
RESTING = 0.95  # of a regulator's half band, beyond which it is taken to be about to move


@dataclass(frozen=True, eq=False)
class Taps:
    """The regulators as they stand. Magnitudes are those of the probes, then the sensed ones."""

    response: Floats  # as `tap_response` gives it
    travel: Floats  # as `tap_travel` gives it
    resting: Floats  # per regulator, the least and the most that it may sense without moving

    @property
    def no_higher(self) -> Floats:
        """The sensed band in which no regulator wants a higher tap."""
        return np.maximum(self.resting, [-np.inf, np.inf])

    def settled(self, magnitudes: Floats) -> Floats:
        """The voltages once each regulator has brought what it senses to its set value."""
        levels, sensed = self._split(magnitudes)
        return np.asarray(levels - self.response @ (sensed - 1.0))

    def answered(self, magnitudes: Floats) -> Floats:
        """The voltages once those regulators have done so that are outside their band."""
        levels, sensed = self._split(magnitudes)
        moving = (sensed < self.resting[:, 0]) | (sensed > self.resting[:, 1])
        return np.asarray(levels - self.response @ ((sensed - 1.0) * moving))

    def unprovoked(self, now: Conditions, p_kw: Floats) -> Conditions:
        """The present, with P given and with no regulator left wanting a higher tap."""
        window = now.window or Window.open(len(p_kw))
        p_kw = np.minimum(p_kw, window.p_max_kw)
        window = replace(window, p_min_kw=p_kw, p_max_kw=p_kw)
        return replace(now, window=window, optional=True, sensed_band=self.no_higher)

    def _split(self, magnitudes: Floats) -> tuple[Floats, Floats]:
        probes, regulators = self.response.shape
        return magnitudes[:probes], magnitudes[probes : probes + regulators]


def working_taps(
    network: Network, response: Floats, travel: Floats, state: Complexes
) -> Taps | None:
    """The regulators that will follow a plan, which those at their stop will not."""
    regulators = network.regulators
    off = np.abs(np.abs(regulators.rows @ state[:-1]) - 1.0)
    working = off < regulators.half_band + STUCK_PU
    if not working.any():
        return None
    response = response * working
    half_band = np.where(response.any(axis=0), RESTING * regulators.half_band, np.inf)
    return Taps(response, travel, 1.0 + np.outer(half_band, [-1.0, 1.0]))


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


def tap_travel(model: FeederModel, positions: Floats) -> Floats:
    """Per regulator, the least and the most sensed voltage that its tap can still take back.

    A stop that is far off does not count: regulators in series share a large swing.
    """
    regulators = model.network.regulators
    taps = positions[[model.controls.names.index(name) for name in regulators.taps]]
    travel = taps[:, None] / regulators.stops[:, ::-1]
    return np.where(np.abs(travel - 1.0) < NEAR_STOP, travel, [1e-3, 1e3])


def _unloaded(network: Network) -> Floats:
    """The probes' voltages, then the sensed ones, with every device off."""
    idle = (np.zeros(len(part.names), complex) for part in (network.loads, network.inverters))
    v = PowerFlow(network).solve(*idle)
    v = np.zeros(network.size, complex) if v is None else v
    return np.hstack([np.abs(part.rows @ v) for part in (network.probes, network.regulators)])
