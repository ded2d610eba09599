"""Batteries: their ratings, and the arithmetic of their charge."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from .arrays import Complexes, Floats, Ints


class Battery(NamedTuple):
    """One row of `Batteries`."""

    name: str
    load: int  # the network's load that stands for it
    charge_kw: float
    discharge_kw: float
    kva: float
    inject_kvar: float
    absorb_kvar: float
    capacity_kwh: float
    reserve_kwh: float  # it does not discharge below this
    charge_efficiency: float
    discharge_efficiency: float
    idling_kw: float


@dataclass(frozen=True, eq=False)
class Batteries:
    """Powers are those at the terminals, positive when discharging.

    The idling loss is a load inside the terminals, so the cells see ``x = P + idling_kw``. The
    charge falls by ``x / discharge_efficiency`` an hour, or rises by ``-x * charge_efficiency``.
    """

    names: tuple[str, ...]
    load: Ints
    charge_kw: Floats
    discharge_kw: Floats
    kva: Floats
    inject_kvar: Floats
    absorb_kvar: Floats
    capacity_kwh: Floats
    reserve_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    idling_kw: Floats

    @classmethod
    def of(cls, rows: Sequence[Battery] = ()) -> Self:
        table = np.array([row[2:] for row in rows], float).reshape(-1, len(Battery._fields) - 2)
        loads = np.array([row.load for row in rows], np.int64)
        return cls(tuple(row.name for row in rows), loads, *table.T.copy())

    def take(self, chosen: Ints) -> Self:
        arrays = (getattr(self, field.name)[chosen] for field in fields(self)[1:])
        return type(self)(tuple(self.names[k] for k in chosen), *arrays)

    @property
    def usable_kwh(self) -> Floats:
        return self.capacity_kwh - self.reserve_kwh

    @property
    def resting_kw(self) -> Floats:
        """The power at which the charge stands still."""
        return 0.0 - self.idling_kw

    def drain_kw(self, p_kw: Floats) -> Floats:
        """How fast the charge falls at these powers."""
        x = p_kw + self.idling_kw
        return np.where(x > 0, x / self.discharge_efficiency, x * self.charge_efficiency)

    def power_kw(self, drain_kw: Floats) -> Floats:
        """The inverse of `drain_kw`."""
        out, into = drain_kw * self.discharge_efficiency, drain_kw / self.charge_efficiency
        return np.where(drain_kw > 0, out, into) - self.idling_kw

    def power_range(self, stored_kwh: Floats, seconds: float) -> tuple[Floats, Floats]:
        """The least and the most power that can be kept up for that long."""
        room = np.maximum(self.capacity_kwh - stored_kwh, 0.0) * 3600 / seconds
        left = np.maximum(stored_kwh - self.reserve_kwh, 0.0) * 3600 / seconds
        least = np.maximum(self.power_kw(-room), -self.charge_kw)
        return least, np.maximum(np.minimum(self.power_kw(left), self.discharge_kw), least)

    def delivered(self, asked_kva: Complexes, least_kw: Floats, most_kw: Floats) -> Complexes:
        """What is asked for, as far as that range and the ratings allow. P comes before Q."""
        p = np.clip(asked_kva.real, least_kw, most_kw)
        room = np.sqrt(np.maximum(self.kva**2 - p**2, 0.0))
        least, most = -np.minimum(room, self.absorb_kvar), np.minimum(room, self.inject_kvar)
        return np.asarray(p + 1j * np.clip(asked_kva.imag, least, most))
