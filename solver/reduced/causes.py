"""Why a limit is beyond reach, and which limits the curtailment is for."""

import numpy as np

from ..arrays import Ints
from ..solution import Cause, Charge, Slack
from .dual import Q_HIGH, Q_LOW, least_value
from .iterate import FEASIBLE_PU, Evaluator, Iterate
from .pool import Pool

WORTH_NAMING = 0.1  # of a slack: less relief than this, left unused, explains nothing
DARK = 0.2  # of the fleet's rating: with less sun, and less room for Q, the sun is what lacks
MOST_CHARGES = 3


def explained_slacks(model: Evaluator, point: Iterate) -> tuple[Slack, ...]:
    """The broken limits, largest first. The worst of each kind has its cause."""
    limits, slacks = model.limits.slacks(point.excess, FEASIBLE_PU)
    kinds = [slack.constraint for slack in slacks]
    for first in map(kinds.index, set(kinds)):
        slacks[first] = slacks[first]._replace(
            cause=_cause(model, point, limits[first : first + 1])
        )
    return tuple(slacks)


def _cause(model: Evaluator, point: Iterate, limit: Ints) -> Cause:
    """The first that applies, going from the source towards the inverters."""
    if limit[0] < 2 * model.limits.probes:
        unloaded, sign = model.flow.unloaded, 1.0 - 2.0 * (limit[0] % 2)
        if (excess := model.limits.measure(unloaded)[1][limit[0]]) > 0.0:
            at_source = sign * np.abs(unloaded[model.flow.network.source.nodes]).mean()
            mostly = at_source - model.limits.bounds[limit[0]] > 0.5 * excess
            return "source" if mostly else "no_load"
    ratings, count = model.units.ratings, model.units.inverters
    if len(ratings) == 0:
        return "no_inverter"
    if model.can_move:
        row = model.gradient(point, model.limits.functional(point.phasors, limit))
        unused_pu = -least_value(model.regions, point.x, row, 1e-9 / ratings**2)
        if unused_pu > WORTH_NAMING * point.excess[limit[0]]:
            # Either that relief is too dear, or another limit forbids it.
            price = np.zeros(len(row))
            price[: 2 * count : 2] = 1.0 / (model.relief_price * model.ideal[::2].sum() + 1e-9)
            net_pu = -least_value(model.regions, point.x, row - price, 1e-9 / ratings**2)
            return "conflict" if net_pu > 0.5 * WORTH_NAMING * point.excess[limit[0]] else "price"
    room = model.ideal[::2].sum(), np.abs(model.regions[:, [Q_LOW, Q_HIGH]]).max(axis=1).sum()
    return "no_sun" if max(room) < DARK * ratings[::2].sum() else "ratings"


def charges(model: Evaluator, pool: Pool, point: Iterate) -> tuple[Charge, ...]:
    """The curtailment, shared among the binding limits by ``multiplier * relief in pu``."""
    most = np.minimum(model.ideal, model.units.ratings)
    available_kw, curtailed_kw, _ = model.units.curtailment(point.x, most, point.cost_gradient)
    if curtailed_kw <= 1e-6 * available_kw:
        return ()
    slots, given_up = pool.y[: pool.size].nonzero()[0], model.uncontrolled() - point.x
    worth = np.maximum(pool.y[slots] * pool.forecast(slots, given_up)[0], 0.0)
    return tuple(
        Charge(*model.limits.name(pool.limits[slots[k]]), curtailed_kw * worth[k] / worth.sum())
        for k in np.argsort(-worth)[:MOST_CHARGES]
        if worth[k] > 0.0
    )
