"""How the admittance matrix follows each tap and capacitor, so that no simulator need be asked."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Sparse
from ..network import BASE_KVA, GROUND, Network


@dataclass(frozen=True, eq=False)
class Stamp:
    """At position x, a control adds ``sum(terms[k] * x**powers[k])`` between its nodes.

    A capacitor step has the power 1. A tap has 1 and 2, or -1 and -2, by the side that it is on.
    """

    nodes: Ints
    powers: Ints
    terms: Complexes  # (powers, nodes, nodes), in per unit

    @classmethod
    def from_siemens(
        cls, nodes: Ints, powers: Sequence[int], siemens: Complexes, base_v: Floats
    ) -> "Stamp":
        """From matrices over an element's conductors, of which some may be grounded."""
        kept = nodes != GROUND
        volts = base_v[nodes[kept]]
        terms = siemens[:, kept][:, :, kept] * np.outer(volts, volts) / (1000 * BASE_KVA)
        return cls(nodes[kept], np.array(powers), terms)

    def change(self, start: float, end: float) -> Complexes:
        """What a move adds to the admittance."""
        return np.tensordot(end**self.powers - start**self.powers, self.terms, 1)

    def currents(self, position: float, v: Complexes) -> Complexes:
        """``-dY/dx v``: the injections, at every node, that act as a unit rise of the position."""
        slope = np.tensordot(self.powers * position ** (self.powers - 1), self.terms, 1)
        currents = np.zeros(len(v), complex)
        np.add.at(currents, self.nodes, -slope @ v[self.nodes])
        return currents


class Block(NamedTuple):
    """At position x, a control adds ``sum(terms[k] * x**powers[k])`` to a part of a matrix."""

    control: int
    rows: Ints
    columns: Ints
    powers: Ints
    terms: Complexes  # (powers, rows, columns)


class MovingMatrix:
    """A matrix, given with the controls at `start`, that has one pattern at every position."""

    def __init__(self, matrix: Sparse, blocks: Sequence[Block], start: Floats) -> None:
        entries = [
            (block.control, block.powers[k], block.rows[i], block.columns[j])
            for block in blocks
            for k, i, j in np.argwhere(block.terms)
        ]
        self._control, self._power, rows, columns = np.array(entries, np.int64).reshape(-1, 4).T
        self._terms = np.concatenate([[], *(block.terms[block.terms != 0] for block in blocks)])
        self._at_start = start[self._control] ** self._power
        given, width = sp.coo_array(matrix), matrix.shape[1]
        places = np.append(given.row, rows), np.append(given.col, columns)
        values = np.append(given.data, np.zeros(len(rows), complex))
        self._matrix = sp.csr_array((values, places), shape=matrix.shape)
        held = self._matrix.tocoo()
        keys = held.row.astype(np.int64) * width + held.col
        self._entries = np.searchsorted(keys, rows * width + columns)

    def at(self, positions: Floats) -> Sparse:
        matrix = copy(self._matrix)  # scipy's constructor would take longer than all the rest
        matrix.data = matrix.data.copy()
        change = positions[self._control] ** self._power - self._at_start
        np.add.at(matrix.data, self._entries, change * self._terms)
        return matrix


def moved(network: Network, stamps: Sequence[Stamp], start: Floats, end: Floats) -> Network:
    """A network whose controls stand at `start`, with them at `end`."""
    moves = [move for move in zip(stamps, start, end, strict=True) if move[1] != move[2]]
    if not moves:
        return network
    rows = np.concatenate([stamp.nodes.repeat(len(stamp.nodes)) for stamp, _, _ in moves])
    columns = np.concatenate([np.tile(stamp.nodes, len(stamp.nodes)) for stamp, _, _ in moves])
    values = np.concatenate([stamp.change(a, b).ravel() for stamp, a, b in moves])
    change = sp.csr_array((values, (rows, columns)), shape=network.admittance.shape)
    return replace(network, admittance=network.admittance + change)
