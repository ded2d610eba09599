"""A time series, interpolated linearly."""

from dataclasses import dataclass

import numpy as np

from ..solver.arrays import Floats


@dataclass(frozen=True, eq=False)
class Profile:
    """Values at increasing times, counted from midnight of the run's first day."""

    times_s: Floats
    values: Floats
    period_s: float | None = None  # the series starts again this long after its first time
    notices: tuple[str, ...] = ()  # what was mended in reading it
    origin: str = ""  # what was read: the file's format, column, unit, peak, dates and zone

    def at(self, time_s: float) -> float:
        if self.period_s is not None:
            first = self.times_s[0]
            time_s = first + (time_s - first) % self.period_s
        return float(np.interp(time_s, self.times_s, self.values))


def held(starts_s: Floats, values: Floats, end_s: float) -> Profile:
    """Each value holds from its own time until the next."""
    ends_s = np.append(starts_s[1:], end_s) - 1e-3
    return Profile(
        np.column_stack([starts_s, np.maximum(ends_s, starts_s)]).ravel(), values.repeat(2)
    )
