"""The admittances of taps and capacitor steps as arrays, from a few samples of OpenDSS's own."""

from collections.abc import Sequence

import numpy as np

from ...solver.arrays import Complexes
from ...solver.positions.stamps import Stamp
from . import engine
from .controls import Actuator
from .grid import Grid

RATIOS = np.array([0.9, 1.0, 1.1])  # a transformer's admittance is quadratic in 1 / ratio


def read_stamps(
    dss: engine.Engine, grid: Grid, actuators: Sequence[Actuator], chosen: Sequence[int]
) -> tuple[Stamp, ...]:
    """All the controls move at once, so that the cost does not grow with their number."""
    wanted = [actuators[k] for k in chosen]
    elements = {actuator.element for actuator in wanted}
    moving = [one for one in actuators if one.element in elements and one.kind != "switch"]
    before = [actuator.read(dss) for actuator in moving]
    steps = max((one.index + 1 for one in wanted if one.kind == "capacitor"), default=0)
    samples: dict[str, list[Complexes]] = {element: [] for element in elements}
    # A bank's steps are closed one after another. Those of a delta bank do not simply add up.
    for sample in range(max(len(RATIOS), steps + 1)):
        for one in moving:
            ratio = float(RATIOS[sample % len(RATIOS)])
            one.move(dss, ratio if one.kind == "tap" else float(sample > one.index))
        engine.rebuild(dss)
        for element, seen in samples.items():
            dss.Circuit.SetActiveElement(element)
            seen.append(engine.primitive(dss))
    for actuator, position in zip(moving, before, strict=True):
        actuator.move(dss, position)

    def stamp(actuator: Actuator) -> Stamp:
        seen = np.array(samples[actuator.element])
        if actuator.kind == "tap":
            powers = [-1, -2]
            weights = np.linalg.inv(RATIOS[:, None] ** [*powers, 0])[:2]
            siemens = np.tensordot(weights, seen[: len(RATIOS)], 1)
        else:
            powers, siemens = [1], seen[[actuator.index + 1]] - seen[actuator.index]
        nodes = grid.elements[actuator.element].nodes.ravel()
        return Stamp.from_siemens(nodes, powers, siemens, grid.nodes.base_v)

    return tuple(map(stamp, wanted))
