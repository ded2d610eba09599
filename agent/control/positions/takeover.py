"""A feeder's model in which the commanded taps have no regulator control."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from ....federates.feeder import FeederModel
from ....solver.arrays import Floats
from ....solver.network import Network, Regulators


class TakenOver:
    """A `FeederModel`. Only the regulators that are still free answer the inverters."""

    def __init__(self, model: FeederModel, controls: tuple[int, ...]) -> None:
        self._model = model
        taken = {model.controls[k].name for k in controls}
        self._free = np.array([tap not in taken for tap in model.network.regulators.taps], bool)
        self.network = self._without_controls(model.network)

    def network_at(self, positions: Floats) -> Network:
        return self._without_controls(self._model.network_at(positions))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def _without_controls(self, network: Network) -> Network:
        every, free = network.regulators, self._free
        regulators = Regulators(
            tuple(compress(every.names, free)),
            every.rows[np.flatnonzero(free)],
            every.half_band[free],
            tuple(compress(every.taps, free)),
            every.stops[free],
            None if every.currents is None else every.currents[np.flatnonzero(free)],
            None if every.reverse_band is None else every.reverse_band[free],
        )
        return replace(network, regulators=regulators)
