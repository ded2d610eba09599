"""How the voltages answer when the regulators do their work.

Planning with the taps held would fight them: reactive power that lowers a sensed voltage is
answered by a higher tap, which calls for more reactive power.
"""

import numpy as np

from ...federates.feeder import FeederModel
from ...solver.arrays import Floats
from ...solver.flow import PowerFlow
from ...solver.network import Network

TAP_STEP = 0.00625
NEAR_STOP = 4.5 * TAP_STEP


def tap_response(model: FeederModel, positions: Floats) -> Floats | None:
    """Per probe and regulator, the rise in voltage per rise in what that regulator senses.

    The other regulators hold what they sense meanwhile. None if no tap is free to move.
    """
    taps = [k for k, name in enumerate(model.controls) if name.startswith("tap.")]
    if not (taps and model.network.regulators.names):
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
    taps = positions[[model.controls.index(name) for name in regulators.taps]]
    travel = taps[:, None] / regulators.stops[:, ::-1]
    return np.where(np.abs(travel - 1.0) < NEAR_STOP, travel, [1e-3, 1e3])


def _unloaded(network: Network) -> Floats:
    """The probes' voltages, then the sensed ones, with every device off."""
    idle = (np.zeros(len(part.names), complex) for part in (network.loads, network.inverters))
    v = PowerFlow(network).solve(*idle)
    v = np.zeros(network.size, complex) if v is None else v
    return np.hstack([np.abs(part.rows @ v) for part in (network.probes, network.regulators)])
