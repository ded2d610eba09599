"""Taps and capacitors of a native GridLAB-D, and the settings that turn their controls off."""

from collections.abc import Iterator

import numpy as np

from ....solver.arrays import Floats
from ...gridlabd.controls import Supply
from ...gridlabd.model import GridlabdModel
from ...gridlabd.remote import configurations, manual_settings
from ...gridlabd.simulator import Change

_DEFAULTS = {"control_method": "ACTIVE", "time_delay": "0", "dwell_time": "0"}  # else MANUAL


class PositionChanges:
    def __init__(self, model: GridlabdModel, commanded: tuple[int, ...]) -> None:
        self._model, self._commanded = model, commanded
        self._settings = settings = configurations(model)
        taken = {model.controls[k].element for k in commanded} & settings.keys()
        for name, shared in settings.items():
            own = model.document.find(shared)
            shares = name not in taken and shared in map(settings.get, taken)
            if shares and own and own.text("Control") not in ("", "MANUAL"):
                problem = f"{name} shares this configuration with a commanded regulator"
                raise own.origin.error(problem, "Command both, or give each its own.")

    def changes(self, positions: Floats) -> Iterator[Change]:
        """A device that is released gets back the settings that its file gives it."""
        model = self._model
        for k in self._commanded:
            released, actuator = not len(positions) or np.isnan(positions[k]), model.moving[k]
            for name, key, manual in manual_settings(model, k, self._settings):
                own = (item := model.document.find(name)) and item.text(key)
                yield name, key, (own or _DEFAULTS.get(key, "MANUAL")) if released else manual
            if not (released or isinstance(actuator, Supply)):
                yield from actuator.moved_to(float(positions[k]))
