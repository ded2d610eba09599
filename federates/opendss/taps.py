"""The network at other taps, from their stamps: the engine would rebuild every element."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...solver.arrays import Floats
from ...solver.network import BASE_KVA, GROUND, Network
from ...solver.positions.stamps import Block, MovingMatrix, Stamp
from .controls import Actuator, Sensing
from .grid import Grid


class Tapped:
    """A network whose `taps` stand at the ratios `start`, with one stamp for each."""

    def __init__(
        self,
        network: Network,
        grid: Grid,
        sensing: Sequence[Sensing],
        taps: Sequence[Actuator],
        stamps: Sequence[Stamp],
        start: Floats,
    ) -> None:
        self._network = network
        blocks = [Block(k, s.nodes, s.nodes, s.powers, s.terms) for k, s in enumerate(stamps)]
        self._admittance = MovingMatrix(network.admittance, blocks, start)
        # A line-drop compensator senses the current of one conductor, which the tap moves too.
        drops, tap_of = [], {tap.element: k for k, tap in enumerate(taps)}
        for row, sensor in enumerate(sensing):
            conductors = grid.elements[sensor.element].nodes.ravel()
            if sensor.element in tap_of and (node := conductors[sensor.conductor]) != GROUND:
                block = blocks[tap_of[sensor.element]]
                own = np.count_nonzero(conductors[: sensor.conductor] != GROUND)
                amperes = block.terms[:, [own]] * 1000 * BASE_KVA / grid.nodes.base_v[node]
                drop = sensor.compensation * amperes
                drops.append(block._replace(rows=np.array([row]), terms=drop))
        self._sensed = MovingMatrix(network.regulators.rows, drops, start)

    def at(self, ratios: Floats) -> Network:
        network = self._network
        regulators = network.regulators
        if regulators.names:
            regulators = replace(regulators, rows=self._sensed.at(ratios))
        return replace(network, admittance=self._admittance.at(ratios), regulators=regulators)
