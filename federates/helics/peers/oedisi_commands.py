"""Taps and capacitors moved by edits of their OpenDSS properties, which is all OEDISI takes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ....solver.arrays import Floats

if TYPE_CHECKING:
    from ...opendss.model import OpenDSSModel


class PositionEdits:
    """Each message repeats every edit, because the peer reads only the last of a step."""

    def __init__(self, model: "OpenDSSModel", commanded: tuple[int, ...]) -> None:
        from ...opendss.remote import local_controls

        self._movable, self._local = model.movable, local_controls(model)
        self._parts: dict[str, list[int]] = {}  # of each element
        for k in commanded:
            self._parts.setdefault(model.movable[k].element, []).append(k)

    def edits(self, positions: Floats) -> Iterator[tuple[str, dict[str, Any]]]:
        """An element and its new properties, in the order in which they must be set."""
        for element, parts in self._parts.items():
            released = not len(positions) or bool(np.isnan(positions[parts]).any())
            actuator = self._movable[parts[0]]
            if not released and actuator.kind == "tap":
                yield element, {"wdg": actuator.index, "tap": float(positions[parts[0]])}
            elif not released:
                yield element, {"states": positions[parts].astype(int).tolist()}
            # An edit of a CapControl also closes or opens the bank's terminal, to fit its states.
            for control in self._local[parts[0]]:
                yield control, {"enabled": "yes" if released else "no"}
