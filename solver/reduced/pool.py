"""The sensitivity rows that are kept from one iteration and interval to the next."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..compiled import kernel
from .area_rows import AreaRows
from .iterate import Evaluator, Iterate

NEGLIGIBLE = 1e-4  # of a row's largest entry
MOST_BYTES = 400e6


class Pool:
    """Rows of the limits that have been near to binding, with their multipliers.

    The first `reserved` slots belong to no limit: they hold the curvature of the cost.
    """

    def __init__(self, limits: int, columns: int, reserved: int, variables: int = 0) -> None:
        """A row stores `columns` entries, and stands for as many or else for `variables`."""
        self.reserved = self.size = reserved
        wanted = min(
            limits, 64 + max(columns, variables), max(64, int(MOST_BYTES / (8 * columns + 8)))
        )
        self.capacity = capacity = reserved + wanted
        self.rows = np.zeros((capacity, columns))  # the system maps pages only as they are used
        self.spans = np.zeros((capacity, 2), np.int64)
        self.area = np.zeros(capacity, np.int64)
        self.limits = np.zeros(capacity, np.int64)
        self.y = np.zeros(capacity)
        self.softness = np.zeros(capacity)
        self._nothing = np.zeros(capacity)
        self.holds = np.zeros(limits, bool)

    def claim(self, limits: Ints, excess: Floats) -> Ints:
        """Slots for new limits. When full, idle rows that are farthest from binding make way."""
        fresh = np.arange(self.size, min(self.size + len(limits), self.capacity))
        slots = fresh
        if len(fresh) < len(limits):
            idle = self.reserved + np.flatnonzero(self.y[self.reserved : self.size] == 0)
            leaving = idle[np.argsort(excess[self.limits[idle]])[: len(limits) - len(fresh)]]
            self.holds[self.limits[leaving]] = False
            slots = np.concatenate([fresh, leaving])
        self.size += len(fresh)
        self.limits[slots] = limits[: len(slots)]
        self.holds[self.limits[slots]] = True
        return slots

    def in_play(self, excess: Floats) -> Ints:
        """The slots of the limits that bind or are broken."""
        own = slice(self.reserved, self.size)
        return self.reserved + np.flatnonzero((self.y[own] > 0) | (excess[self.limits[own]] > 0))

    def worst(self, excess: Floats) -> tuple[float, float]:
        """The largest excess of a limit that has a row, then of one that has none; or zero."""
        return _worst(self.holds, excess)

    def excess(self, excess: Floats, inside: float, ceiling: float) -> Floats:
        """Each row's excess over a bound that is `inside` its limit, and no more than `ceiling`."""
        own = np.zeros(self.size)
        _gather(self.limits, self.reserved, excess, inside, ceiling, own)
        return own

    def complementarity_gap(self, excess: Floats, allowance: float) -> float:
        """``y . room``, in units of cost, for the pu left at each limit beyond `allowance`."""
        return _complementarity_gap(self.limits, self.y, self.size, excess, allowance)

    def make(self, model: Evaluator, point: Iterate, slots: Ints) -> None:
        """Each row is ``d excess / dx`` in pu per kW and kvar, from one adjoint solve."""
        for slot in slots.tolist():
            functional = model.limits.functional(point.phasors, self.limits[slot : slot + 1])
            self.put(slot, model.gradient(point, functional))

    def by_area(self, limits: Ints) -> list[Ints]:
        return [limits]

    def split(self, d: Floats) -> tuple[Floats, Floats]:
        """A step as each area's rows see it, and what it does to each row through the hubs."""
        return d[None], self._nothing

    def matrix(self) -> Floats | AreaRows:
        """The rows, as a subproblem takes them."""
        return self.rows

    def forecast(self, slots: Ints, d: Floats) -> tuple[Floats, Floats]:
        """What a step does to these rows' limits in pu, and what it would if nothing cancelled."""
        steps, through_hubs = self.split(d)
        moved, size = through_hubs[slots], np.abs(through_hubs[slots])
        _forecast(self.rows, self.area, slots, steps, moved, size)
        return moved, size

    def put(self, slot: int, row: Floats) -> None:
        """Store a row, trimmed to the run of units that it depends on."""
        sizes = np.abs(row)
        felt = np.flatnonzero(sizes > NEGLIGIBLE * sizes.max(initial=0.0))
        first, last = (felt[0] // 2 * 2, felt[-1] // 2 * 2 + 2) if len(felt) else (0, 0)
        self.rows[slot, self.spans[slot, 0] : self.spans[slot, 1]] = 0.0
        self.rows[slot, first:last] = row[first:last]
        self.spans[slot] = first, last


@kernel
def _forecast(
    rows: Floats, area: Ints, slots: Ints, steps: Floats, moved: Floats, size: Floats
) -> None:
    for k in range(len(slots)):
        row, d, total, sizes = rows[slots[k]], steps[area[slots[k]]], 0.0, 0.0
        for j in range(len(d)):
            total, sizes = total + row[j] * d[j], sizes + abs(row[j] * d[j])
        moved[k], size[k] = moved[k] + total, size[k] + sizes


@kernel
def _worst(holds: Bools, excess: Floats) -> tuple[float, float]:
    held = unheld = 0.0
    for limit in range(len(holds)):
        if excess[limit] > 0.0:
            if holds[limit]:
                held = max(held, excess[limit])
            else:
                unheld = max(unheld, excess[limit])
    return held, unheld


@kernel
def _gather(
    limits: Ints, first: int, excess: Floats, inside: float, ceiling: float, own: Floats
) -> None:
    for slot in range(first, len(own)):
        own[slot] = min(excess[limits[slot]] + inside, ceiling)


@kernel
def _complementarity_gap(
    limits: Ints, y: Floats, size: int, excess: Floats, allowance: float
) -> float:
    gap = 0.0
    for slot in range(size):
        gap += y[slot] * max(-excess[limits[slot]] - allowance, 0.0)
    return gap
