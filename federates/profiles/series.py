"""A time series, interpolated linearly."""

from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """Values at increasing times, counted from midnight of the run's first day."""

    times_s: Floats
    values: Floats

    def at(self, time_s: float) -> float:
        return float(np.interp(time_s, self.times_s, self.values))
