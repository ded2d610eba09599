"""The range of sun and load in the recent past, which the positions must serve as a whole."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....solver.arrays import Floats
from ....solver.positions.search import Case
from ....solver.problem import Conditions, Problem, Window
from .constants import (
    ALIKE,
    BAND_SHARE,
    LEAST_WEIGHT,
    MEMORY_S,
    RESOLUTION_S,
    RISK_IF_SEEN,
    RISK_IF_UNSEEN,
)


class Prospect(NamedTuple):
    """The present, and how far it may change before the next decision."""

    problem: Problem  # on the network at the positions in force
    now: Conditions
    low_kw: Floats  # the least and the most sun
    high_kw: Floats
    margin_pu: Floats | None  # per probe, for the loads and the model's error; None if all is sure
    tap_response: Floats | None  # of the regulators that are still free


class _Greatest:
    """The conditions with the greatest key in the memory."""

    def __init__(self) -> None:
        self._candidates: deque[tuple[float, float, Conditions]] = deque()

    def add(self, time_s: float, key: float, conditions: Conditions) -> None:
        kept = self._candidates
        while kept and kept[-1][1] <= key:
            kept.pop()
        while kept and kept[0][0] < time_s - MEMORY_S:
            kept.popleft()
        if not kept or kept[-1][0] // RESOLUTION_S < time_s // RESOLUTION_S:
            kept.append((time_s, key, conditions))

    def within(self, now: Conditions) -> Conditions:
        """Its sun and loads, under the present limits."""
        then = self._candidates[0][2]
        return replace(now, demand_kva=then.demand_kva, available_kw=then.available_kw)


class History:
    def __init__(self) -> None:
        self._lightest, self._heaviest = _Greatest(), _Greatest()
        self._net: deque[tuple[float, float]] = deque()  # time, and load less sun in kW

    def add(self, time_s: float, now: Conditions) -> None:
        net_kw = _net_kw(now)
        self._lightest.add(time_s, -net_kw, now)
        self._heaviest.add(time_s, net_kw, now)
        self._net.append((time_s, net_kw))
        while self._net[0][0] < time_s - MEMORY_S:
            self._net.popleft()

    def cases(self, prospect: Prospect) -> list[Case]:
        """The present, then the least and the most net load that were seen or may come.

        Each is weighted by the time spent near it, so a cloud that passes counts for little.
        """
        now, margin_pu = (
            replace(prospect.now, tap_response=prospect.tap_response),
            prospect.margin_pu,
        )
        light, heavy, risk = self._lightest.within(now), self._heaviest.within(now), RISK_IF_SEEN
        if margin_pu is not None:
            problem, risk = prospect.problem, RISK_IF_UNSEEN
            margin_pu = np.minimum(margin_pu, BAND_SHARE * (problem.v_max - problem.v_min))
            light = min(light, replace(now, available_kw=prospect.high_kw), key=_net_kw)
            heavy = max(heavy, replace(now, available_kw=prospect.low_kw), key=_net_kw)
            if prospect.low_kw.sum() < 0.5 * prospect.high_kw.sum():
                heavy = _without_injection(heavy)
        size_kw = np.abs(now.demand_kva.real).sum() + light.available_kw.sum()
        far = [one for one in (light, heavy) if abs(_net_kw(one) - _net_kw(now)) > ALIKE * size_kw]
        nets, seen = np.array([*map(_net_kw, (now, *far))]), np.array(self._net)[:, 1]
        order, cases = nets.argsort(), []
        for k, point in enumerate((now, *far)):
            weight = max(float(np.interp(seen, nets[order], order == k).mean()), LEAST_WEIGHT)
            cases.append(Case(point, weight, margin_pu, risk * weight if k else 1.0))
        return cases


def _without_injection(shade: Conditions) -> Conditions:
    """A sudden shade meets setpoints that were made for the sun, and those inject no vars."""
    window = shade.window or Window.open(len(shade.available_kw))
    return replace(shade, window=replace(window, q_max_kvar=np.minimum(window.q_max_kvar, 0.0)))


def _net_kw(conditions: Conditions) -> float:
    return float(conditions.demand_kva.real.sum() - conditions.available_kw.sum())
